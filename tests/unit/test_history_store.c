/* The history file: thinning within its limit, and faults of the disk. */
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "adapters/history/store.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/site.h"

#define START INT64_C(1800000000000)

enum { LARGE_LIMIT = 500000000 };

static char folder[64], path[100];
static struct series_names *names; /* of rtd.1 and rtd.2 */

static int set_up(void **state)
{
    /* In memory where that can be had, since each batch waits for the disk. */
    text_format(folder, sizeof folder, "%s/lwgate-history-XXXXXX",
                access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp");
    text_format(path, sizeof path, "%s/history.db", (char *)must(mkdtemp(folder)));
    struct config *config = good_config(DRIVER RTD);
    names = series_names_new(config);
    config_release(config);
    return 0;
}

static int tear_down(void **state)
{
    static const char *const endings[] = {"", "-journal", DAMAGED_SUFFIX};
    for (size_t i = 0; i < ARRAY_LEN(endings); i++) {
        char name[120];
        unlink(text_format(name, sizeof name, "%s%s", path, endings[i]));
    }
    series_names_release(names);
    return rmdir(folder);
}

static off_t file_size(void)
{
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    return status.st_size;
}

/* rtd.1 reads 20 and rtd.2 reads 30, from `from` until just before `to`. */
static struct history_batch *steady(millis from, millis to, millis period)
{
    struct history_batch *batch = batch_new(names);
    for (millis time = from; time < to; time += period)
        for (uint16_t number = 0; number < 2; number++)
            batch_add(batch,
                      (struct batch_entry){START + time, number ? 30 : 20, number, QUALITY_GOOD});
    return batch;
}

static void write_and_compact(struct history_store *store, struct history_batch *batch)
{
    store_write(store, batch);
    while (store_compact(store))
        ;
}

struct answer {
    size_t points, gaps;
    uint64_t readings;
    double min, max;
    millis gap_begins, gap_ends; /* of the last gap */
};

static struct answer ask(struct history_store *store, millis from, millis to)
{
    struct store_query query = {
        .name = "rtd.1",
        .unit = "degC",
        .collector.wanted = {START + from, START + to, .max_points = 100000}};
    store_read(store, &query);
    struct history_points *points = &query.collector.points;
    struct answer answer = {.points = points->count, .min = INFINITY, .max = -INFINITY};
    for (size_t i = 0; i < points->count; i++) {
        const struct history_point *point = &points->items[i];
        answer.readings += point->count;
        if (point_is_gap(point)) {
            answer.gaps++;
            answer.gap_begins = point->first - START;
            answer.gap_ends = i + 1 < points->count ? point[1].first - START : 0;
        } else {
            answer.min = MIN(answer.min, point->min);
            answer.max = MAX(answer.max, point->max);
        }
    }
    points_free(points);
    return answer;
}

static void old_readings_thin_and_recent_ones_stay_whole(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    for (millis time = 0; time < 3 * DAY_MS; time += HOUR_MS)
        write_and_compact(store, steady(time, time + HOUR_MS, 10 * SECOND_MS));
    assert_int_equal(ask(store, 0, DAY_MS - 1).points, 24 * 60);
    assert_int_equal(ask(store, 2 * DAY_MS, 3 * DAY_MS).points, 24 * 360);
    assert_int_equal(ask(store, 0, 3 * DAY_MS).readings, 3 * 24 * 360);
    store_free(store);
}

static void a_year_fits_the_limit_with_its_spike_and_its_gap(void **state)
{
    const millis period = 3 * MINUTE_MS, year = 366 * DAY_MS;
    struct history_store *store = store_new(path, 1000000);
    for (millis time = 0; time < year; time += 2 * DAY_MS) {
        struct history_batch *batch = steady(time, time + 2 * DAY_MS, period);
        if (time == 4 * DAY_MS) {
            batch->entries[2].value = 99;
            batch->entries[8].quality = QUALITY_LINK_DOWN;
        }
        write_and_compact(store, batch);
        assert_true(file_size() <= 1000000);
    }
    struct answer all = ask(store, 0, year);
    assert_int_equal(all.readings, year / period - 1);
    assert_true(all.min == 20 && all.max == 99 && all.gaps == 1);
    assert_int_equal(all.gap_begins, 4 * DAY_MS + 4 * period);
    assert_int_equal(all.gap_ends, 4 * DAY_MS + 5 * period);
    assert_true(ask(store, 4 * DAY_MS + period, 4 * DAY_MS + period).max == 99);
    assert_int_equal(ask(store, year - DAY_MS, year).points, DAY_MS / period);
    assert_true(file_size() > 600000);
    store_free(store);
}

static void a_lowered_limit_shrinks_the_file(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    for (millis time = 0; time < 20 * HOUR_MS; time += HOUR_MS)
        write_and_compact(store, steady(time, time + HOUR_MS, SECOND_MS / 2));
    store_free(store);
    assert_true(file_size() > 1500000);
    store = store_new(path, 1000000);
    write_and_compact(store, batch_new(names));
    assert_true(file_size() <= 1000000);
    assert_int_equal(ask(store, 0, DAY_MS).readings, 20 * 7200);
    store_free(store);
}

static void the_time_between_two_runs_is_a_gap(void **state)
{
    for (millis time = 0; time <= HOUR_MS; time += HOUR_MS) {
        struct history_store *store = store_new(path, LARGE_LIMIT);
        struct history_batch *batch = steady(time, time + 3 * SECOND_MS, SECOND_MS);
        batch->follows_break = true;
        store_write(store, batch);
        struct answer answer = ask(store, 0, DAY_MS);
        assert_int_equal(answer.gaps, time != 0);
        assert_int_equal(answer.gap_begins, time ? 2001 : 0);
        store_free(store);
    }
}

static void let_files_grow_to(rlim_t bytes)
{
    struct rlimit limit;
    signal(SIGXFSZ, SIG_IGN);
    getrlimit(RLIMIT_FSIZE, &limit);
    limit.rlim_cur = MIN(bytes, limit.rlim_max);
    assert_int_equal(setrlimit(RLIMIT_FSIZE, &limit), 0);
}

static void a_full_disk_holds_readings_back_and_then_drops_the_oldest(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    store_write(store, steady(0, HOUR_MS, SECOND_MS));
    let_files_grow_to((rlim_t)file_size());
    store_write(store, steady(HOUR_MS, 2 * HOUR_MS, SECOND_MS));
    struct store_status full = *store_status(store);
    struct answer held = ask(store, 0, DAY_MS);
    for (millis time = 2 * HOUR_MS; time < 6 * HOUR_MS; time += HOUR_MS)
        store_write(store, steady(time, time + HOUR_MS, time < 5 * HOUR_MS ? 50 : SECOND_MS));
    let_files_grow_to(RLIM_INFINITY);
    assert_true(full.error[0] && full.counts.failures && !full.counts.readings_lost);
    assert_true(held.readings == 7200 && held.gaps == 0);

    store_write(store, batch_new(names));
    assert_string_equal(store_status(store)->error, "");
    struct answer all = ask(store, 0, DAY_MS);
    assert_int_equal(all.readings + store_status(store)->counts.readings_lost / 2,
                     3 * 3600 + 3 * 72000);
    assert_true(all.gaps == 1 && all.gap_begins == HOUR_MS && all.gap_ends == 4 * HOUR_MS);
    store_free(store);
}

static void overwrite(off_t offset, size_t length, uint32_t *seed)
{
    uint8_t bytes[4096];
    for (size_t i = 0; i < length; i++)
        bytes[i] = (uint8_t)next_random(seed);
    int fd = open(path, O_WRONLY);
    assert_int_equal(pwrite(fd, bytes, length, offset), length);
    close(fd);
}

/* Each page of the file is spoilt in turn: whole, in one byte, and by cutting the file there. */
static void damage_never_gives_a_wrong_value_nor_ends_the_recording(void **state)
{
    enum { PAGE = 4096, WRITTEN = 6 * 360 };
    uint32_t seed = 5, rounds = 0, salvages = 0;
    for (bool pages_left = true; pages_left; rounds++) {
        unlink(path);
        struct history_store *store = store_new(path, LARGE_LIMIT);
        for (millis time = 0; time < 6 * HOUR_MS; time += HOUR_MS)
            store_write(store, steady(time, time + HOUR_MS, 10 * SECOND_MS));
        store_free(store);
        off_t page = rounds / 3 * PAGE;
        pages_left = page + PAGE < file_size() || rounds % 3 < 2;
        if (rounds % 3 == 2)
            assert_int_equal(truncate(path, page + 100), 0);
        else
            overwrite(rounds % 3 ? page + PAGE - 30 : page, rounds % 3 ? 1 : PAGE, &seed);

        store = store_new(path, LARGE_LIMIT);
        write_and_compact(store, steady(6 * HOUR_MS, 7 * HOUR_MS, 10 * SECOND_MS));
        struct answer all = ask(store, 0, DAY_MS);
        assert_string_equal(store_status(store)->error, "");
        assert_true(all.min == 20 && all.max == 20);
        assert_int_equal(ask(store, 6 * HOUR_MS, DAY_MS).readings, 360);
        salvages += store_status(store)->counts.rebuilds && all.readings > WRITTEN / 2;
        store_free(store);
    }
    assert_true(rounds > 30 && salvages > 2);
}

/* The first page, the names, their index and the list of segments hold no readings. */
static void a_spoilt_page_without_readings_loses_none(void **state)
{
    enum { PAGE = 4096 };
    uint32_t seed = 7;
    const off_t pages[] = {0, 2, 3, 4};
    for (size_t i = 0; i < ARRAY_LEN(pages); i++) {
        unlink(path);
        struct history_store *store = store_new(path, LARGE_LIMIT);
        for (millis time = 0; time < 40 * HOUR_MS; time += HOUR_MS)
            write_and_compact(store, steady(time, time + HOUR_MS, MINUTE_MS));
        store_free(store);
        overwrite(pages[i] * PAGE, PAGE, &seed);

        store = store_new(path, LARGE_LIMIT);
        write_and_compact(store, steady(40 * HOUR_MS, 41 * HOUR_MS, MINUTE_MS));
        assert_int_equal(store_status(store)->counts.rebuilds, 1);
        struct answer all = ask(store, 0, 2 * DAY_MS);
        assert_int_equal(all.readings, 41 * 60);
        assert_true(all.min == 20 && all.max == 20);
        assert_int_equal(ask(store, 30 * HOUR_MS, 31 * HOUR_MS - 1).readings, 60);
        store_free(store);
    }
}

static void readings_that_are_lost_leave_a_gap(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    for (millis time = 0; time < 20 * HOUR_MS; time += HOUR_MS)
        store_write(store, steady(time, time + HOUR_MS, 10 * SECOND_MS));
    store_free(store);
    assert_int_equal(truncate(path, file_size() * 3 / 4), 0);

    store = store_new(path, LARGE_LIMIT);
    write_and_compact(store, steady(20 * HOUR_MS, 21 * HOUR_MS, 10 * SECOND_MS));
    struct answer all = ask(store, 0, DAY_MS);
    assert_true(all.gaps == 1 && all.gap_begins > 0 && all.gap_ends == 20 * HOUR_MS);
    assert_int_equal(all.readings, (all.gap_begins + HOUR_MS) / (10 * SECOND_MS));
    store_free(store);
}

static void a_file_that_is_no_database_is_put_aside_unchanged(void **state)
{
    char notes[10000], aside[120];
    memset(notes, 'x', sizeof notes);
    assert_true(file_write(path, notes, sizeof notes));
    struct history_store *store = store_new(path, LARGE_LIMIT);
    write_and_compact(store, steady(0, MINUTE_MS, SECOND_MS));
    store_free(store);
    size_t length;
    char *kept = file_read(text_format(aside, sizeof aside, "%s" DAMAGED_SUFFIX, path),
                           sizeof notes, &length);
    assert_int_equal(length, sizeof notes);
    assert_memory_equal(kept, notes, sizeof notes);
    free(kept);
}

static void a_database_that_is_not_ours_is_left_alone(void **state)
{
    sqlite3 *other;
    sqlite3_open(path, &other);
    assert_int_equal(sqlite3_exec(other, "CREATE TABLE mine (a)", NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(other);
    off_t size = file_size();
    struct history_store *store = store_new(path, LARGE_LIMIT);
    write_and_compact(store, steady(0, MINUTE_MS, SECOND_MS));
    assert_string_equal(store_status(store)->error, "it is another program's database");
    assert_int_equal(file_size(), size);
    assert_int_equal(ask(store, 0, DAY_MS).readings, 60);
    store_free(store);
}

/* It has three days of rtd.1, a reading each 30 s. All are 20, except for a spike to 99 at one
 * hour, and a gap from two hours to three. */
static void a_file_of_version_1_opens_whole(void **state)
{
    size_t length;
    char *bytes = must(file_read("tests/stored/history-1/history.db", 1 << 20, &length));
    assert_true(file_replace(path, bytes, length));
    free(bytes);
    struct history_store *store = store_new(path, LARGE_LIMIT);
    struct answer all = ask(store, 0, 3 * DAY_MS);
    assert_true(all.readings == 71 * 120 && all.min == 20 && all.max == 99);
    assert_true(all.gaps == 1 && all.gap_begins == 2 * HOUR_MS && all.gap_ends == 3 * HOUR_MS);
    assert_int_equal(ask(store, 0, HOUR_MS - 1).points, 60);
    assert_int_equal(ask(store, 71 * HOUR_MS, 72 * HOUR_MS).points, 120);
    store_free(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(old_readings_thin_and_recent_ones_stay_whole, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_year_fits_the_limit_with_its_spike_and_its_gap, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_lowered_limit_shrinks_the_file, set_up, tear_down),
        cmocka_unit_test_setup_teardown(the_time_between_two_runs_is_a_gap, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_full_disk_holds_readings_back_and_then_drops_the_oldest,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(damage_never_gives_a_wrong_value_nor_ends_the_recording,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_spoilt_page_without_readings_loses_none, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(readings_that_are_lost_leave_a_gap, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_file_that_is_no_database_is_put_aside_unchanged, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_database_that_is_not_ours_is_left_alone, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(a_file_of_version_1_opens_whole, set_up, tear_down),
    };
    return RUN_TESTS(tests);
}
