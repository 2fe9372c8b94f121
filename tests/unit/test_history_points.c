/* The history's parts that need no file: thinning, the packing of points, and the ring. */
#include <math.h>
#include <string.h>

#include "adapters/common/history_ring.h"
#include "adapters/history/chunk.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/site.h"

#define START INT64_C(1800000000000)

static struct history_points random_points(uint32_t *seed, size_t count)
{
    struct history_points points = {0};
    millis time = START;
    for (size_t i = 0; i < count; i++) {
        time += 1 + next_random(seed) % 20000;
        points_add(&points, i % 2 && next_random(seed) % 9 == 0
                                ? point_of_gap(time, QUALITY_LINK_DOWN)
                                : point_of_reading(time, (float)(next_random(seed) % 2001) - 1000));
    }
    return points;
}

struct totals {
    double min, max, sum, count;
    millis longest_gap;
    bool ends_in_gap;
};

static struct totals totals_of(const struct history_points *points)
{
    struct totals totals = {.min = INFINITY, .max = -INFINITY};
    for (size_t i = 0; i < points->count; i++) {
        const struct history_point *point = &points->items[i];
        assert_true(i == 0 || point->first > point[-1].last);
        totals.ends_in_gap = point_is_gap(point);
        if (point_is_gap(point))
            continue;
        if (i && point_is_gap(point - 1))
            totals.longest_gap = MAX(totals.longest_gap, point->first - point[-1].first);
        totals.min = MIN(totals.min, point->min);
        totals.max = MAX(totals.max, point->max);
        totals.sum += point->mean * point->count;
        totals.count += point->count;
    }
    return totals;
}

static void thinning_keeps_the_extremes_the_mean_and_the_longest_gap(void **state)
{
    for (uint32_t round = 1, seed = 7; round < 100; round++) {
        struct history_points points = random_points(&seed, 10 * round);
        struct totals before = totals_of(&points);
        for (millis width = 0; width < 4 * DAY_MS; width = next_width(width)) {
            points_thin(&points, width);
            struct totals after = totals_of(&points);
            assert_near(after.min, before.min, 0);
            assert_near(after.max, before.max, 0);
            assert_near(after.count, before.count, 0);
            assert_near(after.sum, before.sum, 1e-6);
            assert_int_equal(after.longest_gap, before.longest_gap);
            assert_int_equal(after.ends_in_gap, before.ends_in_gap);
        }
        assert_in_range(points.count, 1, 4);
        points_free(&points);
    }
}

static struct history_points collect(struct history_selection wanted, millis count, millis step)
{
    struct history_collector collector = {.wanted = wanted};
    for (millis i = 0; i < count; i++)
        collector_add(&collector, point_of_reading(START + i * step, (float)i));
    assert_true(collector.points.capacity <= 4 * wanted.max_points);
    collector_finish(&collector);
    return collector.points;
}

static void a_selection_is_whole_until_it_has_too_many_points(void **state)
{
    struct history_points points = collect(
        (struct history_selection){START + 1000, START + 100000, .max_points = 100}, 999, 1000);
    assert_int_equal(points.count, 100);
    assert_near(points.items[99].mean, 100, 0);
    points_free(&points);

    points = collect((struct history_selection){0, TIME_LIMIT_MS, .max_points = 100}, 100000, 1000);
    assert_in_range(points.count, 20, 100);
    assert_near(totals_of(&points).count, 100000, 0);
    points_free(&points);

    points = collect(
        (struct history_selection){0, TIME_LIMIT_MS, .max_points = 100, .latest_only = true}, 999,
        1000);
    assert_int_equal(points.count, 100);
    assert_near(points.items[0].mean, 899, 0);
    points_free(&points);
}

static void times_rise_even_if_the_clock_did_not(void **state)
{
    for (millis step = -1000; step <= 0; step += 1000) {
        struct history_points points =
            collect((struct history_selection){0, TIME_LIMIT_MS, .max_points = 100}, 50, step);
        assert_near(totals_of(&points).count, 50, 0);
        points_free(&points);
    }
}

static void a_fault_replaces_waiting_as_the_cause_of_a_gap(void **state)
{
    struct history_collector collector = {
        .wanted = {START + 5000, TIME_LIMIT_MS, .max_points = 100}};
    collector_add(&collector, point_of_gap(START, QUALITY_WAITING));
    collector_add(&collector, point_of_gap(START + 1000, QUALITY_LINK_DOWN));
    collector_finish(&collector);
    assert_int_equal(collector.points.count, 1);
    assert_int_equal(collector.points.items->first, START);
    assert_int_equal(collector.points.items->quality, QUALITY_LINK_DOWN);
    points_free(&collector.points);
}

static void a_kept_value_prints_the_seven_digits_of_its_reading(void **state)
{
    char kept[32], read[32];
    assert_string_equal(text_format(kept, sizeof kept, "%.7g", history_round(123456.749)),
                        "123456.7");
    for (uint32_t i = 0, seed = 13; i < 10000; i++) {
        double value = (1 + next_random(&seed) % 9000000 / 1000003.0) * pow(10, (int)(i % 10) - 3);
        assert_string_equal(text_format(kept, sizeof kept, "%.7g", history_round(value)),
                            text_format(read, sizeof read, "%.7g", value));
    }
}

static void assert_same_point(const struct history_point *a, const struct history_point *b)
{
    assert_true(a->first == b->first && a->last == b->last && a->count == b->count);
    assert_true(a->quality == b->quality && a->min == b->min && a->max == b->max);
    assert_near(a->mean, b->mean, 1e-4);
}

static void a_gap_amid_joined_readings_begins_where_they_end(void **state)
{
    struct history_point joined = point_of_reading(100, 20);
    joined.last = 900;
    struct history_points points = {0};
    points_add(&points, joined);
    points_add(&points, point_of_gap(300, QUALITY_STOPPED));
    points_add(&points, point_of_gap(901, QUALITY_LINK_DOWN));
    points_thin(&points, 0);
    assert_int_equal(points.count, 2);
    assert_true(point_is_gap(&points.items[1]) && points.items[1].first == 900);
    points_free(&points);
}

static void a_chunk_gives_back_its_points_and_survives_any_damage(void **state)
{
    uint32_t seed = 11;
    const uint32_t series[] = {1, 300, 300, UINT32_MAX};
    struct history_points runs[ARRAY_LEN(series)];
    struct chunk_writer writer = {0};
    for (size_t i = 0; i < ARRAY_LEN(series); i++) {
        runs[i] = random_points(&seed, 40);
        points_thin(&runs[i], (millis)i * 30 * SECOND_MS);
        chunk_add(&writer, series[i], &runs[i]);
    }
    struct history_point point;
    struct chunk_reader reader = chunk_read(writer.bytes, writer.length);
    for (size_t i = 0; i < ARRAY_LEN(series); i++) {
        assert_true(chunk_next_run(&reader));
        assert_int_equal(reader.series, series[i]);
        for (size_t k = 0; k < runs[i].count; k++) {
            assert_true(chunk_next_point(&reader, &point));
            assert_same_point(&point, &runs[i].items[k]);
        }
        assert_false(chunk_next_point(&reader, &point));
        points_free(&runs[i]);
    }
    assert_false(chunk_next_run(&reader));

    for (int round = 0; round < 5000; round++) {
        size_t length = 1 + next_random(&seed) % writer.length;
        uint8_t *bytes = memcpy(xcalloc(length, 1), writer.bytes, length);
        size_t start = next_random(&seed) % length;
        memset(bytes + start, (uint8_t)next_random(&seed), MIN(length - start, (size_t)round % 9));
        for (reader = chunk_read(bytes, length); chunk_next_run(&reader);)
            while (chunk_next_point(&reader, &point))
                assert_true(point.first >= 0 && point.last < TIME_LIMIT_MS);
        free(bytes);
    }
    chunk_writer_free(&writer);
}

static void record(struct history_ring *ring, const struct channel_config *config, double value,
                   nanos time)
{
    struct channel channel = {
        .config = config,
        .value = value,
        .measured = time,
        .status = status_byte(isnan(value) ? QUALITY_LINK_DOWN : QUALITY_GOOD, ALARM_NONE)};
    ring_follow(ring, &channel, time);
    ring_record(ring, &channel, time);
}

static struct history_points read_ring(const struct history_ring *ring, uint32_t number)
{
    struct history_collector collector = {.wanted = {0, TIME_LIMIT_MS, .max_points = RING_POINTS}};
    ring_collect(ring, number, 0, &collector);
    collector_finish(&collector);
    return collector.points;
}

static void the_ring_keeps_a_reading_a_second_and_every_fault(void **state)
{
    const struct channel_config config = {.name = "a", .unit = "", .number = 5};
    const double values[] = {1, 2, NAN, NAN, 3, 4};
    struct history_ring *ring = ring_new();
    for (size_t i = 0; i < ARRAY_LEN(values); i++)
        record(ring, &config, values[i], SECOND + (nanos)i * 100 * MILLISECOND);
    struct history_points points = read_ring(ring, 5);
    assert_int_equal(points.count, 3);
    assert_near(points.items[0].mean, 2, 0);
    assert_int_equal(points.items[1].quality, QUALITY_LINK_DOWN);
    assert_int_equal(points.items[1].first, 1200);
    assert_near(points.items[2].mean, 4, 0);
    points_free(&points);
    ring_free(ring);
}

static void the_ring_keeps_the_latest_points(void **state)
{
    const struct channel_config config = {.name = "a", .unit = ""};
    struct history_ring *ring = ring_new();
    for (int second = 1; second <= 1000; second++)
        record(ring, &config, second, second * SECOND);
    struct history_points points = read_ring(ring, 0);
    assert_int_equal(points.count, RING_POINTS);
    for (int i = 0; i < RING_POINTS; i++)
        assert_near(points.items[i].mean, 1001 - RING_POINTS + i, 0);
    points_free(&points);
    ring_free(ring);
}

static void a_new_channel_inherits_nothing_from_the_ring(void **state)
{
    struct channel_config config = {.name = "a", .unit = ""};
    struct history_ring *ring = ring_new();
    for (config.number = 0; config.number <= RING_CHANNELS; config.number++)
        record(ring, &config, config.number, (config.number + 1) * SECOND);
    assert_false(ring_follows(ring, 0));
    assert_true(ring_follows(ring, 1));
    struct history_points points = read_ring(ring, RING_CHANNELS);
    assert_int_equal(points.count, 1);
    assert_near(points.items[0].mean, RING_CHANNELS, 0);
    points_free(&points);
    ring_free(ring);
}

static void the_ring_follows_a_name_but_not_into_another_unit(void **state)
{
    struct config *before = good_config(DRIVER RTD);
    struct config *after = good_config(DRIVER RTD "first_channel = 1\n[channel rtd.2]\nunit = K\n");
    struct history_ring *ring = ring_new();
    ring_configure(ring, before);
    record(ring, config_channel(before, 0), 20, SECOND);
    record(ring, config_channel(before, 1), 21, SECOND);
    ring_configure(ring, after);
    struct history_points points = read_ring(ring, 1);
    assert_int_equal(points.count, 1);
    assert_near(points.items[0].mean, 20, 0);
    assert_int_equal(read_ring(ring, 2).count, 0);
    points_free(&points);
    ring_free(ring);
    config_release(before);
    config_release(after);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(thinning_keeps_the_extremes_the_mean_and_the_longest_gap),
        cmocka_unit_test(a_selection_is_whole_until_it_has_too_many_points),
        cmocka_unit_test(times_rise_even_if_the_clock_did_not),
        cmocka_unit_test(a_fault_replaces_waiting_as_the_cause_of_a_gap),
        cmocka_unit_test(a_kept_value_prints_the_seven_digits_of_its_reading),
        cmocka_unit_test(a_gap_amid_joined_readings_begins_where_they_end),
        cmocka_unit_test(a_chunk_gives_back_its_points_and_survives_any_damage),
        cmocka_unit_test(the_ring_keeps_a_reading_a_second_and_every_fault),
        cmocka_unit_test(the_ring_keeps_the_latest_points),
        cmocka_unit_test(a_new_channel_inherits_nothing_from_the_ring),
        cmocka_unit_test(the_ring_follows_a_name_but_not_into_another_unit),
    };
    return RUN_TESTS(tests);
}
