/* A fast channel: one hardware-timed burst in each sixteenth of a second. */
#include <math.h>

#include "gateway/instruments/samples.h"
#include "proto/bytes.h"
#include "proto/heads.h"

struct settings {
    uint32_t element, command, rate;
};

struct state {
    bool was_absent;
};

static const struct key keys[] = {
    {KEY(struct settings, element, key_integer), .fallback = "1", .min = 1, .max = 2,
     .doc = "The input of an A2057"},
    {KEY(struct settings, command, key_integer), .min = 1, .max = 0xffff,
     .doc = "Or the word that selects the signal on any other device. The wake bit is added"},
    {KEY(struct settings, rate, key_integer), .fallback = "2048", .min = BLOCKS_PER_SECOND,
     .max = FAST_MAX_RATE, .doc = "Samples a second, a multiple of 16"},
    {0},
};

static void describe(struct description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct settings *settings = instrument->settings;
    if (settings->command && section_find(instrument->section, "element"))
        describe_error(description, "command", "element is set too; keep one");
    if (settings->rate % BLOCKS_PER_SECOND)
        describe_error(description, "rate", "%u is not a multiple of 16; use %u", settings->rate,
                       settings->rate / BLOCKS_PER_SECOND * BLOCKS_PER_SECOND);
    declare_selection(description, settings->command ? settings->command : settings->element);
    instrument->head = settings->command ? NULL : "A2057";
    instrument->fast_rate = settings->rate;
    instrument->period = BLOCK_TIME;
    declare_channel(description, "V", "mean");
    /* An offset cannot be applied to it afterwards. */
    declare_channel(description, "V", "rms")->main = false;
}

static nanos true_period(const struct settings *settings)
{
    return sampling_period(SECOND / settings->rate);
}

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    uint32_t count = step->config->fast_count;
    unsigned input = settings->element == 1 ? A2057_INPUT_1 : A2057_INPUT_2;
    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_command(jobs, WORD_WAKE | (settings->command ? settings->command : input));
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_seek(jobs, 0);
    /* A lone sample need not wait out a period that would fill the block. */
    jobs_sample(jobs, (struct sampling){count, count > 1 ? true_period(settings) : 0, .exact = true,
                                        .stamped = true});
    jobs_presence(jobs, 2 * count);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, 2 * count);
    return STEP_SEND_JOBS;
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    /* There is time to look for the device only after the burst, so the burst during which it
     * came back is not trusted either. */
    struct state *state = step->state;
    const uint8_t *bytes = step->bytes;
    bool was_absent = state->was_absent;
    state->was_absent = !take_presence(&bytes, step->device);
    if (was_absent || state->was_absent)
        return step_fail(step, QUALITY_NO_DEVICE, no_loop_cause);

    struct block block = take_block(&bytes, step->config->fast_count);
    step->block->period = true_period(step->settings);
    step->block->count = block.count;
    step->block->over_range = block.railed;
    for (uint32_t i = 0; i < block.count; i++)
        step->block->samples[i] = (int16_t)MAX(block_sample(&block, i), -INT16_MAX);
    if (block.railed)
        return step_fail(step, QUALITY_OUT_OF_RANGE, railed_cause);
    step_set(step, 0, block.mean * VOLTS_PER_COUNT);
    step_set(step, 1, hypot(block.mean, block.deviation) * VOLTS_PER_COUNT);
    return STEP_FINISHED;
}

const struct instrument_type type_waveform = {
    .name = "waveform",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .own_period = true,
    .describe = describe,
    .step = step,
};
