#include "adapters/history/thinning.h"

#include <stdlib.h>

#include "proto/bytes.h"

enum {
    MERGED_AT_ONCE = 8,
    SEGMENT_MAX_BYTES = 4 << 20,
    SEGMENTS_IN_LIMIT = 32, /* at least */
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
    }
    return all;
}

/* What a wrong clock has dated in the future grows old too. */
static millis age_of(const struct history_segment *segment, millis now)
{
    return llabs(now - segment->ends);
}

static struct thinning_step thin_by_age(const struct history_segment *segments, size_t count,
                                        millis now)
{
    for (size_t i = 0; i < count; i++) {
        millis width = width_at(now - segments[i].ends);
        if (width > segments[i].width)
            return (struct thinning_step){i, 1, width};
    }
    return (struct thinning_step){0};
}

/* Segments grow with their age, so a year takes a few hundred, and a point is rewritten only a few
 * times in its life. */
static struct thinning_step merge_small_segments(const struct history_segment *segments,
                                                 size_t count, millis now, uint64_t limit)
{
    for (size_t i = 0; i + MERGED_AT_ONCE <= count; i++) {
        struct history_segment all = joined(&segments[i], MERGED_AT_ONCE);
        if (all.bytes <= segment_bound(limit) && all.ends - all.begins <= age_of(&all, now) / 2)
            return (struct thinning_step){i, MERGED_AT_ONCE, all.width};
    }
    return (struct thinning_step){0};
}

static millis width_that_halves(const struct history_segment *segment)
{
    uint64_t points = segment->bytes / 2 / SUMMARY_BYTES / MAX(segment->series, 1u);
    millis wanted = (segment->ends - segment->begins) / (millis)MAX(points, UINT64_C(1));
    return next_width(MAX(wanted - 1, segment->width));
}

/* Takes the two neighbours that hold the most detail for their age. */
static struct thinning_step halve_densest_pair(const struct history_segment *segments, size_t count,
                                               millis now)
{
    struct thinning_step step = {0};
    double highest = -1;
    for (size_t i = 0; i + 2 <= count; i++) {
        struct history_segment both = joined(&segments[i], 2);
        double detail =
            (double)both.bytes * (double)age_of(&both, now) / (double)(both.ends - both.begins + 1);
        if (detail > highest) {
            highest = detail;
            step = (struct thinning_step){i, 2, width_that_halves(&both)};
        }
    }
    return step;
}

struct thinning_step thinning_next_step(const struct history_segment *segments, size_t count,
                                        uint64_t limit, bool crowded)
{
    if (count == 0)
        return (struct thinning_step){0};
    millis now = segments[count - 1].ends;
    struct thinning_step step = thin_by_age(segments, count, now);
    if (!step.count)
        step = merge_small_segments(segments, count, now, limit);
    if (!step.count && crowded)
        step = halve_densest_pair(segments, count, now);
    return step;
}

uint64_t thinning_budget(const struct history_segment *segments, size_t count, uint64_t limit)
{
    uint64_t largest = segment_bound(limit);
    for (size_t i = 0; i < count; i++)
        largest = MAX(largest, segments[i].bytes);
    return limit - MIN(limit / 2, 3 * largest + JOURNAL_BYTES);
}
