#include "gateway/lwdaq/instruments/samples.h"

#include <math.h>
#include <stdlib.h>

#include "proto/bytes.h"

enum { RAILED_COUNTS = 32700 }; /* an amplifier may stop a little short of the converter's end */

const char railed_cause[] = "an input is at the end of the converter's range, as with an open or "
                            "shorted sensor";

int16_t block_sample(const struct sample_block *block, size_t index)
{
    return (int16_t)get_be16(block->bytes + 2 * index);
}

bool is_railed(int sample)
{
    return abs(sample) >= RAILED_COUNTS;
}

struct sample_block take_block(const uint8_t **bytes, uint32_t count)
{
    struct sample_block block = {.bytes = *bytes, .count = count};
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

double block_trend(const struct sample_block *block)
{
    const uint8_t *bytes = block->bytes;
    struct sample_block early = take_block(&bytes, block->count / 2);
    struct sample_block late = take_block(&bytes, block->count / 2);
    /* The noise is taken from neighbouring samples, since the deviation holds the trend too. */
    double squares = 0;
    for (uint32_t i = 1; i < block->count; i++)
        squares += pow(block_sample(block, i) - block_sample(block, i - 1), 2);
    double noise = sqrt(squares / block->count / late.count);
    return fmax(fabs(late.mean - early.mean) - 4 * noise, 0);
}

bool references_have_span(const struct sample_block *a, const struct sample_block *b)
{
    return fabs(a->mean - b->mean) > fmax(MIN_SPAN_COUNTS, 4 * (a->deviation + b->deviation));
}
