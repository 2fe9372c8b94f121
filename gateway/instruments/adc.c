/* Any analog device: each of a list of command words is sent, and what returns is averaged. */
#include "gateway/instruments/samples.h"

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
     .doc = "Between a word and its first sample"},
    {0},
};

static void describe(struct description *description)
{
    const struct settings *settings = description->instrument->settings;
    for (size_t i = 0; i < settings->commands.count; i++) {
        declare_channel(description, "V", "%zu", i + 1);
        declare_selection(description, settings->commands.items[i]);
    }
}

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    uint32_t length = 2 * settings->samples * (uint32_t)settings->commands.count;
    struct sampling sampling = {
        .count = settings->samples, .period = settings->sample_period, .exact = true};
    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_wake(jobs);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_presence(jobs, length);
    jobs_seek(jobs, 0);
    for (size_t i = 0; i < settings->commands.count; i++)
        jobs_block(jobs, settings->commands.items[i], settings->settle, sampling);
    jobs_presence(jobs, length);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, length);
    return STEP_SEND_JOBS;
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const struct settings *settings = step->settings;
    const uint8_t *bytes = step->bytes;
    bool before = take_presence(&bytes, step->device), after = take_presence(&bytes, step->device);
    if (!before || !after)
        return step_fail(step, QUALITY_NO_DEVICE, no_loop_cause);
    for (size_t i = 0; i < settings->commands.count; i++) {
        struct block block = take_block(&bytes, settings->samples);
        if (block.railed)
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
        else
            step_set(step, i, block.mean * VOLTS_PER_COUNT);
    }
    return STEP_FINISHED;
}

const struct instrument_type type_adc = {
    .name = "adc",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .describe = describe,
    .step = step,
};
