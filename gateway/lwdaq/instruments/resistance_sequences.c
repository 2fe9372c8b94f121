#include "gateway/lwdaq/instruments/resistance_sequences.h"

#include <math.h>

/* Samples in our blocks. They come at half the makers' rate, so a sensor's block lasts as long as
 * theirs. Each block begins with samples that are dropped while the input settles. */
enum { WAKING_SAMPLES = 136, BOTTOM_SAMPLES = 34, TOP_SAMPLES = 85, SENSOR_SAMPLES = 170 };

static const struct rtd_head *head_of(const struct step *step)
{
    return &rtd_heads[((const struct resistance_settings *)step->settings)->head];
}

static unsigned sensor_word(const struct step *step, size_t place_in_order)
{
    const struct resistance_settings *settings = step->settings;
    const struct resistance_state *state = step->state;
    uint32_t element = settings->elements.items[state->order[place_in_order]];
    return head_of(step)->enable | head_of(step)->elements[element - 1];
}

/* Ours: each sensor and the top reference, with the bottom one before and after each. The top one
 * follows the healthy sensors, when the offset is at its steadiest. The settling is part of each
 * sampling job, so that a crate's relay can serve others meanwhile. */

static uint32_t settling_samples(nanos makers_period)
{
    return (uint32_t)((SETTLING_TIME + 2 * makers_period - 1) / (2 * makers_period));
}

static uint32_t ask_block(struct step *step, unsigned word, uint32_t count, nanos makers_period)
{
    count += settling_samples(makers_period);
    jobs_command(&step->jobs, WORD_WAKE | word);
    jobs_sample(&step->jobs, (struct sampling){.count = count, .period = 2 * makers_period});
    return count;
}

static struct block take_settled(const uint8_t **bytes, uint32_t count, nanos makers_period)
{
    *bytes += 2 * (size_t)settling_samples(makers_period);
    return take_block(bytes, count);
}

static void ask_bracketed(struct step *step, nanos period)
{
    const struct resistance_state *state = step->state;
    const struct rtd_head *head = head_of(step);
    unsigned bottom = head->enable | head->bottom;
    jobs_seek(&step->jobs, 0);
    uint32_t samples = ask_block(step, bottom, WAKING_SAMPLES + BOTTOM_SAMPLES, period);
    for (size_t i = 0; i <= state->count; i++) {
        if (i == state->healthy)
            samples += ask_block(step, head->enable | head->top, TOP_SAMPLES, period);
        else
            samples += ask_block(step, sensor_word(step, i - (i > state->healthy)), SENSOR_SAMPLES,
                                 period);
        samples += ask_block(step, bottom, BOTTOM_SAMPLES, period);
    }
    jobs_sleep(&step->jobs);
    jobs_fetch(&step->jobs, 2 * WAKING_SAMPLES, 2 * (samples - WAKING_SAMPLES));
}

/* Wherever the relay paused, an input's offset lay between those of the two blocks around it. */
static struct share above_bottom(const struct block *input, const struct block around[2])
{
    return (struct share){input->mean - (around[0].mean + around[1].mean) / 2,
                          fabs(around[1].mean - around[0].mean) / 2, input->railed};
}

static bool take_bracketed(struct step *step, nanos period, struct share *shares)
{
    const struct resistance_state *state = step->state;
    const uint8_t *bytes = step->bytes;
    struct block inputs[RTD_MAX_ELEMENTS + 1], bottoms[RTD_MAX_ELEMENTS + 2];
    size_t top = state->healthy;
    bottoms[0] = take_settled(&bytes, BOTTOM_SAMPLES, period);
    for (size_t i = 0; i <= state->count; i++) {
        inputs[i] = take_settled(&bytes, i == top ? TOP_SAMPLES : SENSOR_SAMPLES, period);
        bottoms[i + 1] = take_settled(&bytes, BOTTOM_SAMPLES, period);
    }
    for (size_t i = 0; i <= state->count; i++)
        if (!references_are_good(step, &bottoms[i], &inputs[top], &bottoms[i + 1]))
            return false;
    struct share span = above_bottom(&inputs[top], &bottoms[top]);
    for (size_t i = 0; i < state->count; i++) {
        size_t at = i + (i >= top);
        shares[i] = above_bottom(&inputs[at], &bottoms[at]);
        shares[i].value /= span.value;
        shares[i].doubt = (shares[i].doubt + fabs(shares[i].value) * span.doubt) / fabs(span.value);
    }
    return true;
}

/* The makers': the bottom reference, the sensor and the top reference, for each sensor. We add a
 * last look at the bottom one, without which a head that was pulled out would go unnoticed. */

static void ask_as_makers(struct step *step, nanos period)
{
    const struct resistance_state *state = step->state;
    const struct rtd_head *head = head_of(step);
    struct job_list *jobs = &step->jobs;
    struct sampling sampling = {.count = USUAL_BLOCK.count, .period = period};
    unsigned bottom = head->enable | head->bottom;
    /* Their program clears RAM while the head wakes, which not every relay can do. */
    jobs_command(jobs, WORD_WAKE | bottom);
    jobs_timed(jobs, JOB_DELAY, (nanos)state->count * SETTLING_TIME);
    jobs_seek(jobs, 0);
    for (size_t i = 0; i < state->count; i++) {
        jobs_block(jobs, bottom, SETTLING_TIME, sampling);
        jobs_block(jobs, sensor_word(step, i), SETTLING_TIME, sampling);
        jobs_block(jobs, head->enable | head->top, SETTLING_TIME, sampling);
    }
    jobs_block(jobs, bottom, SETTLING_TIME, sampling);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, 2 * sampling.count * (3 * (uint32_t)state->count + 1));
}

static bool take_as_makers(struct step *step, nanos period, struct share *shares)
{
    const struct resistance_state *state = step->state;
    const uint8_t *bytes = step->bytes;
    uint32_t count = USUAL_BLOCK.count;
    struct block bottom = take_block(&bytes, count);
    for (size_t i = 0; i < state->count; i++) {
        struct block sensor = take_block(&bytes, count), top = take_block(&bytes, count);
        struct block next = take_block(&bytes, count);
        if (!references_are_good(step, &bottom, &top, &next))
            return false;
        double span = top.mean - bottom.mean, share = (sensor.mean - bottom.mean) / span;
        /* During a pause of the relay, the offset may have fallen and crept back. */
        double moved = fmax(fabs(next.mean - bottom.mean), 3 * block_trend(&bottom));
        double doubt = fmax(fabs(share), fabs(1 - share)) * moved;
        shares[i] = (struct share){share, doubt / fabs(span), sensor.railed};
        bottom = next;
    }
    return true;
}

const struct resistance_sequence resistance_sequences[] = {
    [SEQUENCE_LWGATE] = {ask_bracketed, take_bracketed},
    [SEQUENCE_MAKERS] = {ask_as_makers, take_as_makers}};
