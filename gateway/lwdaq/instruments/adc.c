/* Any analog device: each of a list of command words is sent, and what returns is averaged. */
#include "gateway/lwdaq/instruments/samples.h"
#include "proto/bytes.h"

struct state {
    bool railed[KEY_MAX_ITEMS]; /* in the latest step */
};

struct settings {
    struct integer_list commands;
    uint32_t samples;
    nanos sample_period, settle;
};

static const struct key keys[] = {
    {KEY(struct settings, commands, key_integers), .required = true, .max = 0xffff,
     .doc = "One word for each channel. The wake bit, 0x0080, is added"},
    {KEY(struct settings, samples, key_integer), .fallback = "340", .min = 1, .max = 4000,
     .doc = "For each word"},
    {KEY(struct settings, sample_period, key_duration), .fallback = "29.375us", .min = 10e-6,
     .max = 0.01, .doc = "Between samples"},
    {KEY(struct settings, settle, key_duration), .fallback = "1ms", .max = 1,
     .doc = "Between a word and its first sample. After the first word it is at least 10 ms"},
    {0},
};

static void describe(struct instrument_description *description)
{
    const struct settings *settings = description->instrument->settings;
    for (size_t i = 0; i < settings->commands.count; i++) {
        declare_channel(description, "V", "%zu", i + 1)->raw_range = CONVERTER_RANGE;
        declare_selection(description, settings->commands.items[i]);
    }
}

static bool is_sampled(const struct step *step, bool retake, size_t channel)
{
    return !retake || !((const struct state *)step->state)->railed[channel];
}

/* A retake leaves out the inputs that were at a rail. */
static enum step_status ask(struct step *step, bool retake)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    struct sampling sampling = {
        .count = settings->samples, .period = settings->sample_period, .exact = true};
    size_t first = 0;
    while (!is_sampled(step, retake, first))
        first++;
    jobs_select(jobs, known_device(step), TYPE_NULL);
    jobs_timed(jobs, JOB_DELAY, retake ? RAIL_RECOVERY : 0);
    jobs_seek(jobs, 0);
    for (size_t i = first; i < settings->commands.count; i++) {
        if (!is_sampled(step, retake, i))
            continue;
        jobs_block(jobs, settings->commands.items[i],
                   i == first ? MAX(settings->settle, WAKING_TIME) : settings->settle, sampling);
    }
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
    step->first_used = step->number;
    return STEP_SEND_JOBS;
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step, false);

    const struct settings *settings = step->settings;
    struct state *state = step->state;
    const uint8_t *bytes = step->bytes;
    bool retaken = step->number > 1;
    size_t railed = 0;
    for (size_t i = 0; i < settings->commands.count; i++) {
        if (!is_sampled(step, retaken, i))
            continue;
        struct sample_block block = take_block(&bytes, settings->samples);
        railed += state->railed[i] = block.railed;
        if (block.railed)
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
        else
            step_set(step, i, block.mean * VOLTS_PER_COUNT);
    }
    return !retaken && railed && railed < settings->commands.count ? ask(step, true)
                                                                   : STEP_FINISHED;
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    for (size_t i = 0; i < settings->commands.count; i++)
        expect_input(expectation, i, settings->commands.items[i] | WORD_WAKE,
                     EXPECTED_VOLTS(CONVERTER_RANGE.high));
}

const struct instrument_type type_adc = {
    .name = "adc",
    .head_check = HEAD_CHECK_PROBE,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2057\nvalues = 3.3+sine(1 1e-5) -2",
                .keys = "commands = 0x10 0x20\nsamples = 150\nsample_period = 1ms",
                .tolerance = 0.002},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .describe = describe,
    .step = step,
    .expect = expect,
};
