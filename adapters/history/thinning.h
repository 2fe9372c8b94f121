/* Decides which segments of the history file to join or thin next. It does no I/O. */
#pragma once

#include "adapters/common/history_points.h"

/* A stretch of time, with the points of every series in it. */
struct history_segment {
    int64_t id;
    int64_t position;    /* orders segments as they were recorded, whatever the clock did */
    millis begins, ends; /* by the wall clock, which may have been wrong */
    millis follows_from; /* `begins`, or just after the segment before if the two overlap */
    millis duration;     /* how long the gateway recorded for it, by the monotonic clock */
    millis width;        /* it has been thinned at least to this; 0 if it has not */
    uint64_t bytes;
    uint32_t series; /* how many */
};

/* Replace `count` neighbours by one segment, thinned to `width`. */
struct thinning_step {
    size_t first, count; /* a count of 0: there is nothing to do */
    millis width;
};

/* The next step for segments that are in order of position. A segment's age is the duration of
 * those after it, so the wall clock makes nothing old. While the file is `crowded`, each step joins
 * segments or widens one, until one segment is left. */
struct thinning_step thinning_next_step(const struct history_segment *segments, size_t count,
                                        uint64_t limit, bool crowded);

/* What the segments may fill of `limit`. The rest is room to rewrite the largest of them. */
uint64_t thinning_budget(const struct history_segment *segments, size_t count, uint64_t limit);
