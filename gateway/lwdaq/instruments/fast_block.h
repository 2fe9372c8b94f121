/* What a fast channel gives besides its readings. */
#pragma once

#include <stdbool.h>

#include "gateway/base/clock.h"

enum { FAST_MAX_RATE = 16384, FAST_MAX_SAMPLES = FAST_MAX_RATE / 16 };

/* One hardware-timed burst of a fast channel. */
struct fast_block {
    int64_t slot;     /* the sixteenth of a second that it belongs to, counted from 1970 */
    nanos unix_start; /* of the first sample */
    nanos period;     /* between samples, as the driver really takes them */
    uint32_t count;   /* measured; at most rate / 16 */
    bool over_range;
    int16_t samples[FAST_MAX_SAMPLES]; /* converter counts, never below -32767 */
};
