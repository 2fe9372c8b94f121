/* The inputs of an input-output head, corrected by its own references, and its outputs. */
#include "gateway/lwdaq/instruments/presence.h"
#include "gateway/lwdaq/instruments/voltmeter_fields.h"

/* An input is averaged over 20 ms, one cycle of 50 Hz mains. */
#define SAMPLE_PERIOD 16625

static const struct sampling recheck = {RECHECK_SAMPLES, SAMPLE_PERIOD, .exact = true};

static const struct blocks {
    struct sampling reference, input;
} sequences[] = {
    [SEQUENCE_LWGATE] = {{300, SAMPLE_PERIOD, .exact = true}, {1203, SAMPLE_PERIOD, .exact = true}},
    [SEQUENCE_MAKERS] = {{600, 12875, .exact = true}, {1200, SAMPLE_PERIOD, .exact = true}},
};

struct settings {
    unsigned head; /* from IO_A2057 on */
    struct integer_list elements;
    enum { GAIN_1, GAIN_11 } gain;
    uint32_t outputs;
    struct integer_list analog_outputs;
};

static const struct key keys[] = {
    {KEY(struct settings, head, key_choice), .choices = io_head_names + IO_A2057,
     .fallback = "A2057", .doc = "They have four and eight logic outputs"},
    {KEY(struct settings, elements, key_integers), .fallback = "1 2", .min = 1, .max = IO_INPUTS,
     .doc = "The inputs to read"},
    {KEY(struct settings, gain, key_choice), CHOICES("1", "11"), .fallback = "1",
     .doc = "On an A2057, 11 narrows the range to 0.9 V"},
    {KEY(struct settings, outputs, key_integer), .fallback = "0", .max = UINT8_MAX,
     .doc = "The logic outputs to begin with, as a number: binary 0011 is 3"},
    {KEY(struct settings, analog_outputs, key_integers), .max = DAC_MAX_CODE,
     .doc =
         "The codes of an A2057's two analog outputs to begin with. Without it they are not used"},
    {0},
};

static const struct io_head *head_of(const struct settings *settings)
{
    return &io_heads[IO_A2057 + settings->head];
}

static void check_settings(struct description *description, const struct settings *settings)
{
    const struct entry *outputs = section_find(description->instrument->section, "outputs");
    const char *name = description->instrument->head;
    unsigned most = head_of(settings)->most_outputs;
    /* The makers' program takes outputs in binary, so a user may write 0011 and not mean eleven. */
    if (outputs && outputs->value[0] == '0' && settings->outputs > 1 &&
        (outputs->value[1] | 0x20) != 'x')
        describe_error(description, "outputs",
                       "'%.20s' may be meant as binary; write a number from 0 to %u",
                       outputs->value, most);
    else if (settings->outputs > most)
        describe_error(description, "outputs", "an %s cannot set %u; write a number from 0 to %u",
                       name, settings->outputs, most);
    if (settings->elements.count > IO_INPUTS)
        describe_error(description, "elements", "the head has two inputs; list each once");
    if (settings->gain == GAIN_11 && !head_of(settings)->high_gain)
        describe_error(description, "gain", "an %s has only the gain 1; remove this key", name);
    if (settings->analog_outputs.count && head_of(settings) != &io_heads[IO_A2057])
        describe_error(description, "analog_outputs", "an %s has none; remove this key", name);
    else if (settings->analog_outputs.count && settings->analog_outputs.count != DAC_COUNT)
        describe_error(description, "analog_outputs",
                       "the head has two; give a code for each, such as 0 128");
}

static void declare_output(struct description *description, const char *suffix, enum output output)
{
    struct channel_plan *plan = declare_channel(description, "", "%s", suffix);
    plan->main = false;
    plan->output = output;
}

static void describe(struct description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct settings *settings = instrument->settings;
    struct held_outputs *outputs = &instrument->outputs;
    outputs->head = (uint8_t)(IO_A2057 + settings->head);
    outputs->logic = (uint8_t)settings->outputs;
    instrument->head = io_head_names[outputs->head];
    instrument->has_outputs = true;
    check_settings(description, settings);
    for (size_t i = 0; i < settings->elements.count && i < IO_INPUTS; i++)
        declare_channel(description, "V", "%u", settings->elements.items[i]);
    declare_output(description, "out", OUTPUT_LOGIC);
    if (settings->analog_outputs.count != DAC_COUNT)
        return;
    outputs->keeps_awake = outputs->sends_codes = true;
    for (size_t i = 0; i < DAC_COUNT; i++)
        outputs->codes[i] = (uint8_t)settings->analog_outputs.items[i];
    declare_output(description, "dac1", OUTPUT_DAC_1);
    declare_output(description, "dac2", OUTPUT_DAC_2);
}

/* Each returns how many samples it asks for. */

static uint32_t ask_block(struct job_list *jobs, unsigned word, nanos settling,
                          struct sampling sampling)
{
    jobs_block(jobs, word, settling, sampling);
    return sampling.count;
}

static uint32_t ask_inputs(struct step *step, struct sampling sampling)
{
    const struct settings *settings = step->settings;
    const struct io_head *head = head_of(settings);
    unsigned gain = settings->gain == GAIN_11 ? head->high_gain : 0;
    for (size_t i = 0; i < settings->elements.count; i++)
        jobs_block(&step->jobs, gain | head->inputs[settings->elements.items[i] - 1], SETTLING_TIME,
                   sampling);
    return sampling.count * (uint32_t)settings->elements.count;
}

/* The analog outputs are set afresh, since a head that was unplugged has lost them. The look that
 * follows shows that the head was there to hear it. */
static uint32_t ask_last_look(struct job_list *jobs, unsigned word)
{
    jobs_set_analog_outputs(jobs);
    return ask_block(jobs, word, jobs->at.held.sends_codes ? WAKING_TIME : SETTLING_TIME, recheck);
}

/* An absent head reads about 0 V, so the 5 V reference must be seen both before and after the
 * inputs. The makers read 0 V before and 5 V after, and we add a short look at the other. */
static enum step_verdict ask(struct step *step)
{
    const struct io_head *head = head_of(step->settings);
    const struct blocks *blocks = &sequences[step->config->sequence];
    struct job_list *jobs = &step->jobs;
    uint32_t samples = 0;
    jobs_select(jobs, known_device(step), TYPE_NULL);
    jobs_seek(jobs, 0);
    if (step->config->sequence == SEQUENCE_MAKERS) {
        samples += ask_block(jobs, head->zero_volts, WAKING_TIME, blocks->reference);
        samples += ask_block(jobs, head->five_volts, SETTLING_TIME, recheck);
        samples += ask_inputs(step, blocks->input);
        samples += ask_block(jobs, head->five_volts, SETTLING_TIME, blocks->reference);
    } else {
        samples += ask_block(jobs, head->five_volts, WAKING_TIME, blocks->reference);
        samples += ask_block(jobs, head->zero_volts, SETTLING_TIME, blocks->reference);
        samples += ask_inputs(step, blocks->input);
    }
    samples += ask_last_look(jobs, head->five_volts);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, 2 * samples);
    return STEP_SEND_JOBS;
}

struct samples {
    struct block zero, five, inputs[IO_INPUTS];
};

/* False if the references failed the step. */
static bool take_samples(struct step *step, struct samples *samples)
{
    const struct settings *settings = step->settings;
    const struct blocks *blocks = &sequences[step->config->sequence];
    const uint8_t *bytes = step->bytes;
    bool as_makers = step->config->sequence == SEQUENCE_MAKERS;
    struct block first = take_block(&bytes, blocks->reference.count);
    struct block second = take_block(&bytes, as_makers ? RECHECK_SAMPLES : blocks->reference.count);
    for (size_t i = 0; i < settings->elements.count; i++)
        samples->inputs[i] = take_block(&bytes, blocks->input.count);
    samples->zero = as_makers ? first : second;
    samples->five = as_makers ? take_block(&bytes, blocks->reference.count) : first;
    if (as_makers && !references_are_good(step, &samples->five, &samples->zero, &second))
        return false;
    struct block last = take_block(&bytes, RECHECK_SAMPLES);
    return references_are_good(step, &samples->five, &samples->zero, &last);
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const struct settings *settings = step->settings;
    struct samples samples;
    if (!take_samples(step, &samples))
        return STEP_FINISHED;
    double volts_per_count = IO_REFERENCE_VOLTS / (samples.five.mean - samples.zero.mean) /
                             (settings->gain == GAIN_11 ? A2057_GAIN : 1);
    for (size_t i = 0; i < step->config->channel_count; i++) {
        enum output output = step->config->channels[i].output;
        if (output)
            step_set(step, i, held_value(known_device(step).held, output));
        else if (samples.inputs[i].railed)
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
        else
            step_set(step, i, (samples.inputs[i].mean - samples.zero.mean) * volts_per_count);
    }
    for (size_t i = 0; i < settings->elements.count && step_owes_fields(step); i++)
        print_input_fields(step, &samples.inputs[i], step->readings[i].value, volts_per_count);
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
