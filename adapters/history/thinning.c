#include "adapters/history/thinning.h"

#include "proto/bytes.h"

enum {
    MERGED_AT_ONCE = 8,
    SEGMENT_MAX_BYTES = 4 << 20,
    SEGMENTS_IN_LIMIT = 32, /* at least */
    LARGEST_IN_LIMIT = 3,   /* a larger share of the limit leaves no room to rewrite it */
    SUMMARY_BYTES = 20,     /* about */
    JOURNAL_BYTES = 128 << 10,
};

/* These bound the points that a long range of one channel has, and so the time to read it. */
static const struct {
    millis age, width;
} ageing[] = {{365 * DAY_MS, HOUR_MS}, {30 * DAY_MS, 10 * MINUTE_MS}, {DAY_MS, MINUTE_MS}};

static millis width_at(millis age)
{
    for (size_t i = 0; i < ARRAY_LEN(ageing); i++)
        if (age > ageing[i].age)
            return ageing[i].width;
    return 0;
}

static uint64_t segment_bound(uint64_t limit)
{
    return MIN(limit / SEGMENTS_IN_LIMIT, (uint64_t)SEGMENT_MAX_BYTES);
}

/* What some neighbours would be as one segment. */
static struct history_segment joined(const struct history_segment *first, size_t count)
{
    struct history_segment all = *first;
    for (const struct history_segment *next = first + 1; next < first + count; next++) {
        all.begins = MIN(all.begins, next->begins);
        all.ends = MAX(all.ends, next->ends);
        all.width = MIN(all.width, next->width);
        all.series = MAX(all.series, next->series);
        all.bytes += next->bytes;
        all.duration += next->duration;
    }
    return all;
}

/* The three rules below take `age` as the duration of all the segments. */

static struct thinning_step thin_by_age(const struct history_segment *segments, size_t count,
                                        millis age)
{
    for (size_t i = 0; i < count; i++) {
        age -= segments[i].duration;
        if (width_at(age) > segments[i].width)
            return (struct thinning_step){i, 1, width_at(age)};
    }
    return (struct thinning_step){0};
}

static bool clock_was_set_back(const struct history_segment *segments, size_t count)
{
    for (size_t i = 1; i < count; i++)
        if (segments[i].ends < segments[i - 1].ends)
            return true;
    return false;
}

/* Segments grow with their age, so a year takes a few hundred, and a point is rewritten only a few
 * times in its life. A merge sorts points by time. So for a day it does not reach across a step
 * back of the clock, since the file would forget which points are the latest. */
static struct thinning_step merge_small_segments(const struct history_segment *segments,
                                                 size_t count, millis age, uint64_t limit)
{
    for (size_t i = 0; i + MERGED_AT_ONCE <= count; age -= segments[i++].duration) {
        struct history_segment all = joined(&segments[i], MERGED_AT_ONCE);
        millis its_age = age - all.duration;
        if (all.bytes <= segment_bound(limit) && its_age > 0 && all.duration <= its_age / 2 &&
            (its_age > DAY_MS || !clock_was_set_back(&segments[i], MERGED_AT_ONCE)))
            return (struct thinning_step){i, MERGED_AT_ONCE, all.width};
    }
    return (struct thinning_step){0};
}

static millis width_that_halves(const struct history_segment *segment)
{
    uint64_t points = segment->bytes / 2 / SUMMARY_BYTES / MAX(segment->series, 1u);
    millis wanted = segment->duration / (millis)MAX(points, UINT64_C(1));
    return next_width(MAX(wanted - 1, segment->width));
}

/* Takes the two neighbours that hold the most detail for their age. */
static struct thinning_step halve_densest_pair(const struct history_segment *segments, size_t count,
                                               millis age)
{
    struct thinning_step step = {0};
    double highest = -1;
    for (size_t i = 0; i + 2 <= count; age -= segments[i++].duration) {
        struct history_segment both = joined(&segments[i], 2);
        double detail =
            (double)both.bytes * (double)(age - both.duration) / (double)(both.duration + 1);
        if (detail > highest) {
            highest = detail;
            step = (struct thinning_step){i, 2, width_that_halves(&both)};
        }
    }
    return step;
}

/* Halving goes by the time recorded. That gains nothing if the gateway is mostly off, since its
 * runs lie far apart, and so such segments only grow. */
static struct thinning_step thin_oversized(const struct history_segment *segments, size_t count,
                                           uint64_t limit)
{
    for (size_t i = 0; i < count; i++) {
        const struct history_segment *each = &segments[i];
        if (each->width && each->width <= each->ends - each->begins &&
            each->bytes > MAX(limit / LARGEST_IN_LIMIT, (uint64_t)each->series * SUMMARY_BYTES))
            return (struct thinning_step){i, 1, next_width(each->width)};
    }
    return (struct thinning_step){0};
}

struct thinning_step thinning_next_step(const struct history_segment *segments, size_t count,
                                        uint64_t limit, bool crowded)
{
    millis age = 0;
    for (size_t i = 0; i < count; i++)
        age += segments[i].duration;
    struct thinning_step step = thin_by_age(segments, count, age);
    if (!step.count)
        step = merge_small_segments(segments, count, age, limit);
    if (!step.count && crowded)
        step = thin_oversized(segments, count, limit);
    if (!step.count && crowded)
        step = halve_densest_pair(segments, count, age);
    return step;
}

uint64_t thinning_budget(const struct history_segment *segments, size_t count, uint64_t limit)
{
    uint64_t largest = segment_bound(limit);
    for (size_t i = 0; i < count; i++)
        largest = MAX(largest, segments[i].bytes);
    return limit - MIN(limit / 2, 3 * largest + JOURNAL_BYTES);
}
