#include "adapters/common/history_points.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

float history_round(double value)
{
    char digits[sizeof "-1.234567e-308"];
    snprintf(digits, sizeof digits, "%.7g", value);
    return strtof(digits, NULL);
}

struct history_point point_of_reading(millis time, float value)
{
    return (struct history_point){time, time, value, value, value, 1, QUALITY_GOOD};
}

struct history_point point_of_gap(millis time, enum quality quality)
{
    return (struct history_point){.first = time, .last = time, .quality = (uint8_t)quality};
}

void points_add(struct history_points *points, struct history_point point)
{
    if (points->count == points->capacity) {
        points->capacity = MAX(2 * points->capacity, (size_t)64);
        points->items = xrealloc(points->items, points->capacity, sizeof point);
    }
    points->items[points->count++] = point;
}

void points_free(struct history_points *points)
{
    free(points->items);
    *points = (struct history_points){0};
}

struct numbered_point {
    struct history_point point;
    size_t index;
};

static int by_time(const void *left, const void *right)
{
    const struct numbered_point *a = left, *b = right;
    if (a->point.first != b->point.first)
        return a->point.first > b->point.first ? 1 : -1;
    return (a->index > b->index) - (a->index < b->index);
}

/* Points with one time keep their order, which says whether a gap began or ended there. */
static void sort(struct history_points *points)
{
    size_t sorted = 1;
    while (sorted < points->count && points->items[sorted].first >= points->items[sorted - 1].first)
        sorted++;
    if (sorted >= points->count)
        return;
    struct numbered_point *all = xcalloc(points->count, sizeof *all);
    for (size_t i = 0; i < points->count; i++)
        all[i] = (struct numbered_point){points->items[i], i};
    qsort(all, points->count, sizeof *all, by_time);
    for (size_t i = 0; i < points->count; i++)
        points->items[i] = all[i].point;
    free(all);
}

/* After a step back of the clock, a gap may begin amid joined readings. If the `next` gap shows
 * that no others follow them, it begins where they end. */
static void move_behind(const struct history_point *readings, struct history_point *gap,
                        const struct history_point *next)
{
    if (gap->first < readings->last && next->first >= readings->last)
        gap->first = gap->last = readings->last;
}

/* A gap keeps its first cause, except that a fault which ends the wait for a reading replaces it.
 */
static void drop_repeated_gaps(struct history_points *points)
{
    size_t kept = 0;
    for (size_t i = 0; i < points->count; i++) {
        const struct history_point *point = &points->items[i];
        if (!kept || !point_is_gap(point) || !point_is_gap(&points->items[kept - 1])) {
            points->items[kept++] = *point;
            continue;
        }
        struct history_point *gap = &points->items[kept - 1];
        if (kept > 1)
            move_behind(gap - 1, gap, point);
        if (gap->quality == QUALITY_WAITING && point->quality != QUALITY_STOPPED &&
            point->quality != QUALITY_UNUSED)
            gap->quality = point->quality;
    }
    points->count = kept;
}

/* Of the points from `begin` up to `end`, the first of which is no gap. Gaps are passed over. */
static struct history_point summary_of(const struct history_point *begin,
                                       const struct history_point *end)
{
    struct history_point summary = *begin;
    double sum = 0, count = 0;
    for (const struct history_point *point = begin; point < end; point++) {
        if (point_is_gap(point))
            continue;
        summary.last = MAX(summary.last, point->last);
        summary.min = MIN(summary.min, point->min);
        summary.max = MAX(summary.max, point->max);
        sum += point->mean * point->count;
        count += point->count;
    }
    summary.mean = MAX(summary.min, MIN(summary.max, sum / count));
    summary.count = (uint32_t)MIN(count, (double)UINT32_MAX);
    return summary;
}

/* Among points whose first and last are no gaps. NULL if there is none. */
static const struct history_point *longest_gap(const struct history_point *begin,
                                               const struct history_point *end)
{
    const struct history_point *longest = NULL;
    for (const struct history_point *point = begin; point < end; point++)
        if (point_is_gap(point) &&
            (!longest || point[1].first - point->first > longest[1].first - longest->first))
            longest = point;
    return longest;
}

/* Writes one interval's points from `out` on, which is not after `begin`. Returns their end. */
static struct history_point *thin_interval(const struct history_point *begin,
                                           const struct history_point *end,
                                           struct history_point *out)
{
    if (point_is_gap(begin))
        *out++ = *begin++;
    if (begin == end)
        return out;
    const struct history_point *readings_end = end - point_is_gap(end - 1);
    const struct history_point *gap = longest_gap(begin, readings_end);
    if (gap) {
        *out++ = summary_of(begin, gap);
        *out++ = *gap;
        begin = gap + 1;
    }
    *out++ = summary_of(begin, readings_end);
    if (readings_end < end)
        *out++ = *readings_end;
    return out;
}

void points_thin(struct history_points *points, millis width)
{
    sort(points);
    drop_repeated_gaps(points);
    if (width == 0 || points->count == 0)
        return;
    struct history_point *out = points->items, *end = points->items + points->count;
    for (struct history_point *begin = points->items, *next; begin < end; begin = next) {
        millis interval_end = (begin->first / width + 1) * width;
        for (next = begin + 1; next < end && next->first < interval_end;)
            next++;
        out = thin_interval(begin, next, out);
    }
    points->count = (size_t)(out - points->items);
}

millis next_width(millis width)
{
    static const millis widths[] = {
        SECOND_MS / 2, SECOND_MS,     2 * SECOND_MS,  10 * SECOND_MS, 30 * SECOND_MS,
        MINUTE_MS,     2 * MINUTE_MS, 10 * MINUTE_MS, 30 * MINUTE_MS, HOUR_MS,
        3 * HOUR_MS,   6 * HOUR_MS,   12 * HOUR_MS,   DAY_MS,
    };
    for (size_t i = 0; i < ARRAY_LEN(widths); i++)
        if (widths[i] > width)
            return widths[i];
    return 2 * width;
}

static void drop_oldest(struct history_points *points, size_t count)
{
    points->count -= count;
    if (count)
        memmove(points->items, points->items + count, points->count * sizeof *points->items);
}

static void shrink(struct history_collector *collector)
{
    struct history_points *points = &collector->points;
    size_t max_points = collector->wanted.max_points;
    points_thin(points, collector->width);
    if (collector->wanted.latest_only && points->count > max_points)
        drop_oldest(points, points->count - max_points);
    while (points->count > max_points)
        points_thin(points, collector->width = next_width(collector->width));
}

/* Takes note of a point that begins at or before the start of the range. */
static void note_earlier_point(struct history_collector *collector, struct history_point point)
{
    struct history_points *gaps = &collector->gaps_before;
    if (point_is_gap(&point)) {
        if (point.first < collector->wanted.from && point.first + 1 >= collector->reading_before)
            points_add(gaps, point);
        return;
    }
    collector->reading_before = MAX(collector->reading_before, point.last + 1);
    size_t kept = 0;
    for (size_t i = 0; i < gaps->count; i++)
        if (gaps->items[i].first > point.last)
            gaps->items[kept++] = gaps->items[i];
    gaps->count = kept;
}

void collector_add(struct history_collector *collector, struct history_point point)
{
    const struct history_selection *wanted = &collector->wanted;
    struct history_points *points = &collector->points;
    if (point.first <= wanted->from && !wanted->latest_only)
        note_earlier_point(collector, point);
    if (point.last < wanted->from || point.first > wanted->to)
        return;
    point.first = MAX(point.first, wanted->from);
    while (wanted->latest_only && points->count &&
           points->items[points->count - 1].first > point.first)
        points->count--;
    if (points->count >= 2 * wanted->max_points)
        shrink(collector);
    points_add(points, point);
}

/* Rounding to milliseconds can give two points one time. */
static void make_times_rise(struct history_points *points)
{
    for (size_t i = 1; i < points->count; i++) {
        struct history_point *point = &points->items[i];
        point->first = MAX(point->first, point[-1].first + 1);
        point->last = MAX(point->last, point->first);
    }
}

void collector_free(struct history_collector *collector)
{
    points_free(&collector->points);
    points_free(&collector->gaps_before);
    *collector = (struct history_collector){.wanted = collector->wanted};
}

void collector_finish(struct history_collector *collector)
{
    struct history_points *points = &collector->points;
    for (size_t i = 0; i < collector->gaps_before.count; i++)
        points_add(points, collector->gaps_before.items[i]);
    points_free(&collector->gaps_before);
    shrink(collector);
    /* The wait for a channel's very first reading is not shown as a gap. */
    if (points->count && point_is_gap(points->items) &&
        (collector->wanted.latest_only ||
         (points->items->quality == QUALITY_WAITING && !collector->reading_before)))
        drop_oldest(points, 1);
    make_times_rise(points);
}
