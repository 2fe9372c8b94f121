#include "gateway/lwdaq/instruments/samples.h"

#include <math.h>
#include <stdlib.h>

#include "proto/bytes.h"

enum { RAILED_COUNTS = 32700 }; /* an amplifier may stop a little short of the converter's end */

const char no_loop_cause[] = "no device answers; check its cable, its branch and device power";
const char railed_cause[] = "an input is at the end of the converter's range, as with an open or "
                            "shorted sensor";

void jobs_block(struct job_list *jobs, unsigned word, nanos settling, struct sampling sampling)
{
    jobs_command(jobs, word | WORD_WAKE);
    jobs_timed(jobs, JOB_DELAY, settling);
    jobs_sample(jobs, sampling);
}

int16_t block_sample(const struct block *block, size_t index)
{
    return (int16_t)get_be16(block->bytes + 2 * index);
}

bool is_railed(int sample)
{
    return abs(sample) >= RAILED_COUNTS;
}

struct block take_block(const uint8_t **bytes, uint32_t count)
{
    struct block block = {.bytes = *bytes, .count = count};
    int64_t sum = 0, squares = 0;
    for (uint32_t i = 0; i < count; i++) {
        int sample = block_sample(&block, i);
        sum += sample;
        squares += sample * sample;
        block.railed |= is_railed(sample);
    }
    block.mean = (double)sum / count;
    block.deviation = sqrt(fmax((double)squares / count - block.mean * block.mean, 0));
    *bytes += 2 * (size_t)count;
    return block;
}

double block_trend(const struct block *block)
{
    const uint8_t *bytes = block->bytes;
    struct block early = take_block(&bytes, block->count / 2);
    struct block late = take_block(&bytes, block->count / 2);
    /* The noise is taken from neighbouring samples, since the deviation holds the trend too. */
    double squares = 0;
    for (uint32_t i = 1; i < block->count; i++)
        squares += pow(block_sample(block, i) - block_sample(block, i - 1), 2);
    double noise = sqrt(squares / block->count / late.count);
    return fmax(fabs(late.mean - early.mean) - 4 * noise, 0);
}

bool references_have_span(const struct block *a, const struct block *b)
{
    return fabs(a->mean - b->mean) > fmax(MIN_SPAN_COUNTS, 4 * (a->deviation + b->deviation));
}

bool references_are_good(struct step *step, const struct block *first, const struct block *other,
                         const struct block *again)
{
    double allowed_drift =
        0.02 * fabs(other->mean - first->mean) + 3 * fmin(first->deviation, other->deviation);
    if (first->railed || other->railed || again->railed)
        step_fail(step, QUALITY_OUT_OF_RANGE,
                  "the head's references are at the end of the converter's range");
    else if (!references_have_span(first, other))
        step_fail(
            step, QUALITY_NO_DEVICE,
            "the head's references read the same; check its cable, its branch and device power");
    else if (fabs(again->mean - first->mean) > allowed_drift ||
             fmax(first->deviation, other->deviation) > allowed_drift)
        step_fail(step, QUALITY_NO_DEVICE,
                  "the head's references moved during the reading; check its cable");
    else
        return true;
    return false;
}
