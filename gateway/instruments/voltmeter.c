/* The inputs of an A2057, corrected by the head's own references. */
#include "gateway/instruments/samples.h"
#include "gateway/instruments/voltmeter_fields.h"
#include "proto/heads.h"

#define REFERENCE_VOLTS 5.0
/* An input is averaged over 20 ms, one cycle of 50 Hz mains. */
#define SAMPLE_PERIOD 16625
enum { INPUT_SAMPLES = 1203, REFERENCE_SAMPLES = 300 };

struct settings {
    struct integer_list elements;
    enum { GAIN_1, GAIN_11 } gain;
    uint32_t outputs;
};

static const struct key keys[] = {
    {KEY(struct settings, elements, key_integers), .fallback = "1 2", .min = 1, .max = 2,
     .doc = "The inputs to read"},
    {KEY(struct settings, gain, key_choice), CHOICES("1", "11"), .fallback = "1",
     .doc = "11 narrows the range to 0.9 V"},
    {KEY(struct settings, outputs, key_integer), .fallback = "0", .max = A2057_OUTPUTS,
     .doc = "The four logic outputs to begin with, as a number: binary 0011 is 3"},
    {0},
};

static void describe(struct description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct settings *settings = instrument->settings;
    const struct entry *outputs = section_find(instrument->section, "outputs");
    /* The makers' client takes them in binary, and 0011 would be eleven here. */
    if (outputs && outputs->value[0] == '0' && settings->outputs > 1 &&
        (outputs->value[1] | 0x20) != 'x')
        describe_error(description, "outputs",
                       "'%.20s' may be meant as binary; write a number from 0 to 15",
                       outputs->value);
    if (settings->elements.count > 2) {
        describe_error(description, "elements", "the head has two inputs; list each once");
        return;
    }
    instrument->head = "A2057";
    instrument->has_outputs = true;
    instrument->outputs = (uint8_t)settings->outputs;
    for (size_t i = 0; i < settings->elements.count; i++)
        declare_channel(description, "V", "%u", settings->elements.items[i]);
    declare_channel(description, "", "out")->main = false;
}

static struct sampling samples(uint32_t count)
{
    return (struct sampling){.count = count, .period = SAMPLE_PERIOD, .exact = true};
}

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    unsigned gain = settings->gain == GAIN_11 ? A2057_HIGH_GAIN : 0;
    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_seek(jobs, 0);
    jobs_block(jobs, A2057_FIVE_VOLTS, WAKING_TIME, samples(REFERENCE_SAMPLES));
    jobs_block(jobs, A2057_ZERO_VOLTS, SETTLING_TIME, samples(REFERENCE_SAMPLES));
    for (size_t i = 0; i < settings->elements.count; i++)
        jobs_block(jobs, gain | (settings->elements.items[i] == 1 ? A2057_INPUT_1 : A2057_INPUT_2),
                   SETTLING_TIME, samples(INPUT_SAMPLES));
    jobs_block(jobs, A2057_FIVE_VOLTS, SETTLING_TIME, samples(RECHECK_SAMPLES));
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0,
               2 * (2 * REFERENCE_SAMPLES + INPUT_SAMPLES * (uint32_t)settings->elements.count +
                    RECHECK_SAMPLES));
    return STEP_SEND_JOBS;
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const struct settings *settings = step->settings;
    const uint8_t *bytes = step->bytes;
    size_t count = settings->elements.count;
    struct block five = take_block(&bytes, REFERENCE_SAMPLES);
    struct block zero = take_block(&bytes, REFERENCE_SAMPLES), inputs[2];
    for (size_t i = 0; i < count; i++)
        inputs[i] = take_block(&bytes, INPUT_SAMPLES);
    struct block again = take_block(&bytes, RECHECK_SAMPLES);
    if (!references_are_good(step, &five, &zero, &again))
        return STEP_FINISHED;

    double gain = settings->gain == GAIN_11 ? A2057_GAIN : 1;
    for (size_t i = 0; i < count; i++) {
        if (inputs[i].railed)
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
        else
            step_set(step, i,
                     REFERENCE_VOLTS * (inputs[i].mean - zero.mean) / (five.mean - zero.mean) /
                         gain);
    }
    for (size_t i = 0; i < count && step_owes_fields(step); i++)
        print_input_fields(step, &inputs[i], step->readings[i].value,
                           REFERENCE_VOLTS / (five.mean - zero.mean) / gain);
    step_set(step, count, step->device.held);
    return STEP_FINISHED;
}

const struct instrument_type type_voltmeter = {
    .name = "voltmeter",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .has_fields = true,
    .describe = describe,
    .step = step,
};
