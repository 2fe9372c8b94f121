/* The points of one channel's history, and how they are thinned. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "proto/status.h"

/* Unix time in milliseconds, or a length of time. */
typedef int64_t millis;

#define SECOND_MS INT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define TIME_LIMIT_MS (INT64_C(1) << 48) /* after the year 10,000 */

/* A good reading, a summary of several, or the start of a gap that lasts until the next point. */
struct history_point {
    millis first, last; /* the times of its first and last reading */
    double mean;
    float min, max;
    uint32_t count;  /* of readings; 0 for a gap */
    uint8_t quality; /* of a gap, why it began */
};

/* The float that prints the same seven digits as `value`. The nearest float may not: that of
 * 123456.749 is 123456.75, which prints as 123456.8. */
float history_round(double value);

struct history_point point_of_reading(millis time, float value);
struct history_point point_of_gap(millis time, enum quality quality);

static inline bool point_is_gap(const struct history_point *point)
{
    return point->count == 0;
}

/* A list that grows. A zeroed one is empty. */
struct history_points {
    struct history_point *items;
    size_t count, capacity;
};

void points_add(struct history_points *points, struct history_point point);
void points_free(struct history_points *points);

/* Puts the points in order of time, and joins those within each interval of `width`. An interval
 * keeps its extremes, its longest gap, and a gap that runs on past its end. A width of 0 joins
 * nothing, except that a gap which follows a gap is always dropped. */
void points_thin(struct history_points *points, millis width);

/* The next of the usual widths. Each divides the next, so thinning twice is as good as once. */
millis next_width(millis width);

/* Which points are wanted. */
struct history_selection {
    millis from, to;
    size_t max_points; /* at least HISTORY_MIN_POINTS */
    /* The points that were recorded last, without thinning. If the clock was set back, those that
     * it had dated later are left out. */
    bool latest_only;
};

enum { HISTORY_MIN_POINTS = 10 };

/* Gathers the points of a selection, in memory for twice its `max_points`. Set `wanted`, and zero
 * the rest. */
struct history_collector {
    struct history_selection wanted;
    struct history_points points;
    millis width;
    /* To tell whether the range begins inside a gap: the time of the last reading up to `from`,
     * plus one, and the gaps between that and `from`. */
    millis reading_before;
    struct history_points gaps_before;
};

/* Takes points in the order in which they were recorded. */
void collector_add(struct history_collector *collector, struct history_point point);

/* Forgets all points, so that it can be used again. */
void collector_free(struct history_collector *collector);

/* Afterwards `points` is the answer, oldest first, for the caller to free. If the range begins
 * inside a gap, the first point is the start of that gap. */
void collector_finish(struct history_collector *collector);
