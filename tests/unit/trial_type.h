/* The shortest useful instrument type: the first input of an A2057. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

static void trial_describe(struct instrument_description *description)
{
    declare_channel(description, "V", "volts");
}

static enum step_status trial_step(struct step *step)
{
    if (step->number == 0) {
        jobs_select(&step->jobs, known_device(step), TYPE_NULL);
        jobs_block(&step->jobs, A2057_INPUT_1, WAKING_TIME, USUAL_BLOCK);
        jobs_fetch(&step->jobs, 0, jobs_stored(&step->jobs));
        return STEP_SEND_JOBS;
    }
    const uint8_t *bytes = step->bytes;
    struct sample_block block = take_block(&bytes, USUAL_BLOCK.count);
    if (block.railed)
        return step_fail(step, QUALITY_OUT_OF_RANGE, railed_cause);
    step_set(step, 0, block.mean * VOLTS_PER_COUNT);
    return STEP_FINISHED;
}

static const struct instrument_type type_trial = {
    .name = "trial",
    .head_check = HEAD_CHECK_PROBE,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2057\nvalues = 3.3+sine(1 1e-5)", .tolerance = 0.002},
    .describe = trial_describe,
    .step = trial_step,
};
