/* Blocks of 16-bit samples: reading them from a step's bytes in order. */
#pragma once

#include "gateway/lwdaq/instruments/instrument.h"

/* The makers' block: 340 samples in 10 ms. */
#define USUAL_BLOCK ((struct sampling){.count = 340, .period = 29375})

/* How long the makers let an input-output head wake. */
#define WAKING_TIME (10 * MILLISECOND)

/* An input at a rail leaves an offset in a resistive head, which lasts this long. */
#define RAIL_RECOVERY (300 * MILLISECOND)

struct sample_block {
    const uint8_t *bytes;
    uint32_t count;
    double mean, deviation; /* in counts */
    bool railed;
};

bool is_railed(int sample);

/* Reads a block, and moves `*bytes` past it. */
struct sample_block take_block(const uint8_t **bytes, uint32_t count);
int16_t block_sample(const struct sample_block *block, size_t index);

/* How far the mean moves from the first half of a block to the second, beyond what its noise
 * explains. In counts, and never negative. */
double block_trend(const struct sample_block *block);

enum { MIN_SPAN_COUNTS = 160 };

/* Whether two references differ clearly, as they do only on a head that is there and awake. */
bool references_have_span(const struct sample_block *a, const struct sample_block *b);

extern const char railed_cause[];
