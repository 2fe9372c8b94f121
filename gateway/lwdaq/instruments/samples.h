/* Blocks of 16-bit samples: asking for them, and reading them from a step's bytes in order. */
#pragma once

#include "gateway/lwdaq/instruments/instrument.h"

/* The makers' block: 340 samples in 10 ms. */
#define USUAL_BLOCK ((struct sampling){.count = 340, .period = 29375})

/* How long the makers let an input-output head wake. */
#define WAKING_TIME (10 * MILLISECOND)

/* An input at a rail leaves an offset in a resistive head, which lasts this long. */
#define RAIL_RECOVERY (300 * MILLISECOND)

struct block {
    const uint8_t *bytes;
    uint32_t count;
    double mean, deviation; /* in counts */
    bool railed;
};

/* Sends the word with the wake bit, lets the input settle, and samples. */
void jobs_block(struct job_list *jobs, unsigned word, nanos settling, struct sampling sampling);

bool is_railed(int sample);

/* Reads a block, and moves `*bytes` past it. */
struct block take_block(const uint8_t **bytes, uint32_t count);
int16_t block_sample(const struct block *block, size_t index);

/* How far the mean moves from the first half of a block to the second, beyond what its noise
 * explains. In counts, and never negative. */
double block_trend(const struct block *block);

enum { RECHECK_SAMPLES = 16, MIN_SPAN_COUNTS = 160 };

/* Whether two references differ clearly, as they do only on a head that is there and awake. */
bool references_have_span(const struct block *a, const struct block *b);

/* Fails the step unless a head's two references differ clearly, and the one that was read first
 * is the same `again` at the end. That catches a head plugged in or pulled out meanwhile, whose
 * other blocks would look plausible. */
bool references_are_good(struct step *step, const struct block *first, const struct block *other,
                         const struct block *again);

extern const char no_loop_cause[], railed_cause[];
