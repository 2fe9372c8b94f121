/* The inputs of an input-output head, corrected by its own references, and its outputs. */
#include <math.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"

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

static void check_settings(struct instrument_description *description,
                           const struct settings *settings)
{
    const struct ini_entry *outputs = section_find(description->instrument->section, "outputs");
    const char *name = description->instrument->head;
    unsigned max = head_of(settings)->max_outputs;
    /* The makers' program takes outputs in binary, so a user may write 0011 and not mean eleven. */
    if (outputs && outputs->value[0] == '0' && settings->outputs > 1 &&
        (outputs->value[1] | 0x20) != 'x')
        describe_error(description, "outputs",
                       "'%.20s' may be meant as binary; write a number from 0 to %u",
                       outputs->value, max);
    else if (settings->outputs > max)
        describe_error(description, "outputs", "an %s cannot set %u; write a number from 0 to %u",
                       name, settings->outputs, max);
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

static void declare_output(struct instrument_description *description, const char *suffix,
                           enum output output)
{
    struct channel_plan *plan = declare_channel(description, "", "%s", suffix);
    plan->main = false;
    plan->output = output;
}

static void describe(struct instrument_description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct settings *settings = instrument->settings;
    struct held_outputs *outputs = &instrument->outputs;
    outputs->head = (uint8_t)(IO_A2057 + settings->head);
    outputs->logic = (uint8_t)settings->outputs;
    instrument->head = io_head_names[outputs->head];
    instrument->has_outputs = true;
    check_settings(description, settings);
    double max_volts = CONVERTER_RANGE.high / (settings->gain == GAIN_11 ? A2057_GAIN : 1);
    for (size_t i = 0; i < settings->elements.count && i < IO_INPUTS; i++)
        declare_channel(description, "V", "%u", settings->elements.items[i])->raw_range =
            (struct raw_range){-max_volts, max_volts};
    declare_output(description, "out", OUTPUT_LOGIC);
    if (settings->analog_outputs.count != DAC_COUNT)
        return;
    outputs->keeps_awake = outputs->sends_codes = true;
    for (size_t i = 0; i < DAC_COUNT; i++)
        outputs->codes[i] = (uint8_t)settings->analog_outputs.items[i];
    declare_output(description, "dac1", OUTPUT_DAC_1);
    declare_output(description, "dac2", OUTPUT_DAC_2);
}

static void ask_inputs(struct step *step, struct sampling sampling)
{
    const struct settings *settings = step->settings;
    const struct io_head *head = head_of(settings);
    unsigned gain = settings->gain == GAIN_11 ? head->high_gain : 0;
    for (size_t i = 0; i < settings->elements.count; i++)
        jobs_block(&step->jobs, gain | head->inputs[settings->elements.items[i] - 1], SETTLING_TIME,
                   sampling);
}

/* The analog outputs are set afresh, since a head that was unplugged has lost them. The block that
 * follows shows that the head was there to hear it. */
static void ask_last_check(struct job_list *jobs, unsigned word)
{
    jobs_set_analog_outputs(jobs);
    jobs_block(jobs, word, jobs->at.held.sends_codes ? WAKING_TIME : SETTLING_TIME, recheck);
}

/* An absent head reads about 0 V, so the 5 V reference must be seen both before and after the
 * inputs. The makers read 0 V before and 5 V after, and we add a short block of the other. */
static enum step_status ask(struct step *step)
{
    const struct io_head *head = head_of(step->settings);
    const struct blocks *blocks = &sequences[step->config->sequence];
    struct job_list *jobs = &step->jobs;
    jobs_select(jobs, known_device(step), TYPE_NULL);
    jobs_seek(jobs, 0);
    if (step->config->sequence == SEQUENCE_MAKERS) {
        jobs_block(jobs, head->zero_volts, WAKING_TIME, blocks->reference);
        jobs_block(jobs, head->five_volts, SETTLING_TIME, recheck);
        ask_inputs(step, blocks->input);
        jobs_block(jobs, head->five_volts, SETTLING_TIME, blocks->reference);
    } else {
        jobs_block(jobs, head->five_volts, WAKING_TIME, blocks->reference);
        jobs_block(jobs, head->zero_volts, SETTLING_TIME, blocks->reference);
        ask_inputs(step, blocks->input);
    }
    ask_last_check(jobs, head->five_volts);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
    return STEP_SEND_JOBS;
}

struct samples {
    struct sample_block zero, five, inputs[IO_INPUTS];
};

/* False if the references failed the step. */
static bool take_samples(struct step *step, struct samples *samples)
{
    const struct settings *settings = step->settings;
    const struct blocks *blocks = &sequences[step->config->sequence];
    const uint8_t *bytes = step->bytes;
    bool as_makers = step->config->sequence == SEQUENCE_MAKERS;
    struct sample_block first = take_block(&bytes, blocks->reference.count);
    struct sample_block second =
        take_block(&bytes, as_makers ? RECHECK_SAMPLES : blocks->reference.count);
    for (size_t i = 0; i < settings->elements.count; i++)
        samples->inputs[i] = take_block(&bytes, blocks->input.count);
    samples->zero = as_makers ? first : second;
    samples->five = as_makers ? take_block(&bytes, blocks->reference.count) : first;
    if (as_makers && !references_are_good(step, &samples->five, &samples->zero, &second))
        return false;
    struct sample_block last = take_block(&bytes, RECHECK_SAMPLES);
    return references_are_good(step, &samples->five, &samples->zero, &last);
}

/* The makers transform this many samples, and take them to be this many seconds apart. */
enum { WINDOW = 1024 };
#define ASSUMED_PERIOD 16.6667e-6

/* In counts: one term of the Fourier transform, by Goertzel's recurrence. */
static double amplitude_at(const double *samples, size_t cycles)
{
    double factor = 2 * cos(2 * M_PI * (double)cycles / WINDOW), last = 0, before = 0;
    for (size_t i = 0; i < WINDOW; i++) {
        double next = samples[i] + factor * last - before;
        before = last;
        last = next;
    }
    return 2 * sqrt(fmax(last * last + before * before - factor * last * before, 0)) / WINDOW;
}

/* The four fields of one input in a results file: its mean and standard deviation, and the
 * frequency and amplitude of its strongest wave. */
static void print_input_fields(struct step *step, const struct sample_block *input, double volts,
                               double volts_per_count)
{
    double samples[WINDOW] = {0}, strongest = 0, hertz = 0;
    for (size_t i = 0; i < MIN(input->count, (uint32_t)WINDOW); i++)
        samples[i] = block_sample(input, i) - input->mean;
    for (size_t cycles = 1; cycles < WINDOW / 2; cycles++) {
        double amplitude = amplitude_at(samples, cycles);
        if (amplitude > strongest) {
            strongest = amplitude;
            hertz = (double)cycles / WINDOW / ASSUMED_PERIOD;
        }
    }
    step_add_fields(step, "%.6f %.6f %.6f %.6f", volts, input->deviation * fabs(volts_per_count),
                    hertz, strongest * fabs(volts_per_count));
}

static enum step_status step(struct step *step)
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
    for (size_t i = 0; i < settings->elements.count && step_wants_fields(step); i++)
        print_input_fields(step, &samples.inputs[i], step->readings[i].value, volts_per_count);
    return STEP_FINISHED;
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    double max_volts = CONVERTER_RANGE.high / (settings->gain == GAIN_11 ? A2057_GAIN : 1);
    expectation->head_inputs = IO_INPUTS;
    for (size_t i = 0; i < settings->elements.count; i++)
        expect_input(expectation, i, settings->elements.items[i], EXPECTED_VOLTS(max_volts));
}

const struct instrument_type type_voltmeter = {
    .name = "voltmeter",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2057\noffset = 0.1\nvalues = 3.3+sine(1 1e-5) -2",
                .keys = "outputs = 5",
                .tolerance = 0.002,
                .blink_error = 0.02},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .has_fields = true,
    .describe = describe,
    .step = step,
    .expect = expect,
};
