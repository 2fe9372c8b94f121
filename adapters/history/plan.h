/* Decides which segments of the history file to join or thin next. It does no I/O. */
#pragma once

#include "adapters/history/points.h"

/* A stretch of time, with the points of every series in it. */
struct segment {
    int64_t id;
    int64_t position; /* orders segments as they were recorded, whatever the clock did */
    millis begins, ends;
    millis width; /* it has been thinned at least to this; 0 if it has not */
    uint64_t bytes;
    uint32_t series; /* how many */
};

/* Replace `count` neighbours by one segment, thinned to `width`. */
struct plan {
    size_t first, count; /* a count of 0: there is nothing to do */
    millis width;
};

/* The next step for segments that are in order of position. Ages count from the newest one's end.
 * While the file is `crowded`, each step makes it smaller, until one segment is left. */
struct plan plan_next(const struct segment *segments, size_t count, uint64_t limit, bool crowded);

/* What the segments may fill of `limit`. The rest is room to rewrite the largest of them. */
uint64_t plan_budget(const struct segment *segments, size_t count, uint64_t limit);
