/* A fast channel: one hardware-timed burst in each sixteenth of a second. */
#include <math.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"
#include "proto/heads.h"

struct settings {
    unsigned head; /* from IO_A2057 on */
    uint32_t element, command, rate;
};

struct state {
    bool ended_near_zero; /* the last burst */
    nanos recovery;       /* that the head still needs after a rail */
};

static const struct key keys[] = {
    {KEY(struct settings, head, key_choice), .choices = io_head_names + IO_A2057,
     .fallback = "A2057", .doc = "The input-output head"},
    {KEY(struct settings, element, key_integer), .fallback = "1", .min = 1, .max = 2,
     .doc = "Its input"},
    {KEY(struct settings, command, key_integer), .min = 1, .max = 0xffff,
     .doc = "Or the word that selects the signal on any other device. The wake bit is added"},
    {KEY(struct settings, rate, key_integer), .fallback = "2048", .min = BLOCKS_PER_SECOND,
     .max = FAST_MAX_RATE, .doc = "Samples a second, a multiple of 16"},
    {0},
};

static void describe(struct instrument_description *description)
{
    struct instrument_config *instrument = description->instrument;
    const struct settings *settings = instrument->settings;
    if (settings->command && section_find(instrument->section, "element"))
        describe_error(description, "command", "element is set too; keep one");
    if (settings->command && section_find(instrument->section, "head"))
        describe_error(description, "command", "head is set too; keep one");
    if (settings->rate % BLOCKS_PER_SECOND)
        describe_error(description, "rate", "%u is not a multiple of 16; use %u", settings->rate,
                       settings->rate / BLOCKS_PER_SECOND * BLOCKS_PER_SECOND);
    declare_selection(description, settings->command ? settings->command : settings->element);
    if (!settings->command) {
        instrument->outputs.head = (uint8_t)(IO_A2057 + settings->head);
        instrument->head = io_head_names[instrument->outputs.head];
    }
    instrument->fast_rate = settings->rate;
    instrument->period = BLOCK_TIME;
    declare_channel(description, "V", "mean")->raw_range = CONVERTER_RANGE;
    /* An offset cannot be applied to it afterwards. */
    declare_channel(description, "V", "rms")->main = false;
}

static nanos true_period(const struct settings *settings)
{
    return sampling_period(SECOND / settings->rate);
}

static enum step_status ask(struct step *step)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    unsigned input = io_heads[IO_A2057 + settings->head].inputs[settings->element - 1];
    unsigned word = WORD_WAKE | (settings->command ? settings->command : input);
    bool as_makers = step->config->sequence == SEQUENCE_MAKERS;
    bool awake = step->device.awake && !as_makers;
    uint32_t count = step->config->fast_count;
    jobs_select(jobs, known_device(step), TYPE_NULL);
    jobs_command(jobs, word);
    jobs_timed(jobs, JOB_DELAY, awake ? SETTLING_TIME : WAKING_TIME);
    jobs_seek(jobs, 0);
    /* A lone sample need not wait out a period that would fill the block. */
    jobs_sample(jobs, (struct sampling){count, count > 1 ? true_period(settings) : 0, .exact = true,
                                        .stamped = true});
    if (as_makers)
        jobs_sleep(jobs);
    else
        jobs_leave_awake(jobs);
    jobs_fetch(jobs, 0, 2 * count);
    return STEP_SEND_JOBS;
}

/* Only a device that is read with `command` can be a resistive head. */
static bool is_recovering(struct step *step, const struct sample_block *block)
{
    const struct settings *settings = step->settings;
    struct state *state = step->state;
    bool recovering = state->recovery > 0 && !block->railed;
    state->recovery =
        block->railed && settings->command ? RAIL_RECOVERY : MAX(state->recovery - BLOCK_TIME, 0);
    return recovering;
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    struct state *state = step->state;
    const uint8_t *bytes = step->bytes;
    struct sample_block block = take_block(&bytes, step->config->fast_count);
    bool was_near_zero = state->ended_near_zero;
    state->ended_near_zero = is_near_zero(block_sample(&block, block.count - 1));
    if (burst_looks_asleep(step, &block) && !was_near_zero) {
        step->first_used = step->number;
        return ask(step);
    }
    if (is_recovering(step, &block))
        return step_fail(step, QUALITY_OUT_OF_RANGE,
                         "the head is recovering from an input at a rail");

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

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    expectation->head_inputs = settings->command ? 0 : IO_INPUTS;
    expect_input(expectation, 0,
                 settings->command ? settings->command | WORD_WAKE : settings->element,
                 EXPECTED_VOLTS(CONVERTER_RANGE.high));
}

const struct instrument_type type_waveform = {
    .name = "waveform",
    .head_check = HEAD_CHECK_PROBE_BETWEEN,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2057\nvalues = 3.3+sine(1 1e-5)",
                .tolerance = 0.002,
                .blink_error = 0.02},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .own_period = true,
    .describe = describe,
    .step = step,
    .expect = expect,
};
