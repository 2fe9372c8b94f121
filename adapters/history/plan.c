#include "adapters/history/plan.h"

#include <stdlib.h>

#include "proto/bytes.h"

enum {
    GATHERED_AT_ONCE = 8,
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
static struct segment joined(const struct segment *first, size_t count)
{
    struct segment all = *first;
    for (const struct segment *next = first + 1; next < first + count; next++) {
        all.begins = MIN(all.begins, next->begins);
        all.ends = MAX(all.ends, next->ends);
        all.width = MIN(all.width, next->width);
        all.series = MAX(all.series, next->series);
        all.bytes += next->bytes;
    }
    return all;
}

/* What a wrong clock has dated in the future grows old too. */
static millis age_of(const struct segment *segment, millis now)
{
    return llabs(now - segment->ends);
}

static struct plan thin_the_aged(const struct segment *segments, size_t count, millis now)
{
    for (size_t i = 0; i < count; i++) {
        millis width = width_at(now - segments[i].ends);
        if (width > segments[i].width)
            return (struct plan){i, 1, width};
    }
    return (struct plan){0};
}

/* Segments grow with their age, so a year takes a few hundred, and a point is rewritten only a few
 * times in its life. */
static struct plan gather_the_small(const struct segment *segments, size_t count, millis now,
                                    uint64_t limit)
{
    for (size_t i = 0; i + GATHERED_AT_ONCE <= count; i++) {
        struct segment all = joined(&segments[i], GATHERED_AT_ONCE);
        if (all.bytes <= segment_bound(limit) && all.ends - all.begins <= age_of(&all, now) / 2)
            return (struct plan){i, GATHERED_AT_ONCE, all.width};
    }
    return (struct plan){0};
}

static millis width_that_halves(const struct segment *segment)
{
    uint64_t points = segment->bytes / 2 / SUMMARY_BYTES / MAX(segment->series, 1u);
    millis wanted = (segment->ends - segment->begins) / (millis)MAX(points, UINT64_C(1));
    return next_width(MAX(wanted - 1, segment->width));
}

/* Takes the two neighbours that hold the most detail for their age. */
static struct plan halve_the_densest(const struct segment *segments, size_t count, millis now)
{
    struct plan plan = {0};
    double highest = -1;
    for (size_t i = 0; i + 2 <= count; i++) {
        struct segment both = joined(&segments[i], 2);
        double detail =
            (double)both.bytes * (double)age_of(&both, now) / (double)(both.ends - both.begins + 1);
        if (detail > highest) {
            highest = detail;
            plan = (struct plan){i, 2, width_that_halves(&both)};
        }
    }
    return plan;
}

struct plan plan_next(const struct segment *segments, size_t count, uint64_t limit, bool crowded)
{
    if (count == 0)
        return (struct plan){0};
    millis now = segments[count - 1].ends;
    struct plan plan = thin_the_aged(segments, count, now);
    if (!plan.count)
        plan = gather_the_small(segments, count, now, limit);
    if (!plan.count && crowded)
        plan = halve_the_densest(segments, count, now);
    return plan;
}

uint64_t plan_budget(const struct segment *segments, size_t count, uint64_t limit)
{
    uint64_t largest = segment_bound(limit);
    for (size_t i = 0; i < count; i++)
        largest = MAX(largest, segments[i].bytes);
    return limit - MIN(limit / 2, 3 * largest + JOURNAL_BYTES);
}
