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
    names = series_names_of(config);
    config_release(config);
    return 0;
}

static int tear_down(void **state)
{
    static const char *const endings[] = {"", "-journal", DAMAGED_SUFFIX, PENDING_SUFFIX,
                                          ".pending.damaged"};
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
    batch->ends = START + to - 1;
    batch->duration = to - from;
    return batch;
}

/* The first batch of a run, or the first after a step of the clock. */
static struct history_batch *after_break(struct history_batch *batch)
{
    batch->follows_break = true;
    return batch;
}

static void store_write(struct history_store *store, struct history_batch *batch)
{
    store_add(store, batch);
    while (store_step(store) && store_status(store).unwritten)
        ;
}

static void write_and_compact(struct history_store *store, struct history_batch *batch)
{
    store_add(store, batch);
    while (store_step(store))
        ;
}

struct answer {
    size_t points, gaps;
    size_t joined_readings; /* points that follow another with no gap between */
    uint64_t readings;
    double min, max;
    millis gap_begins, gap_ends; /* of the last gap */
    millis last_time;
    enum quality gap_cause;
    bool whole;
};

static struct answer ask_for(struct history_store *store, struct history_selection selection)
{
    struct store_query query = {.name = "rtd.1", .unit = "degC", .collector.wanted = selection};
    STAILQ_INIT(&query.newer);
    bool whole = store_read(store, &query);
    struct history_points *points = &query.collector.points;
    struct answer answer = {
        .points = points->count, .min = INFINITY, .max = -INFINITY, .whole = whole};
    for (size_t i = 0; i < points->count; i++) {
        const struct history_point *point = &points->items[i];
        answer.readings += point->count;
        answer.last_time = point->first - START;
        if (point_is_gap(point)) {
            answer.gaps++;
            answer.gap_cause = point->quality;
            answer.gap_begins = point->first - START;
            answer.gap_ends = i + 1 < points->count ? point[1].first - START : 0;
        } else {
            answer.joined_readings += i && !point_is_gap(point - 1);
            answer.min = MIN(answer.min, point->min);
            answer.max = MAX(answer.max, point->max);
        }
    }
    points_free(points);
    return answer;
}

static struct answer ask(struct history_store *store, millis from, millis to)
{
    return ask_for(store,
                   (struct history_selection){START + from, START + to, .max_points = 100000});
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

static void a_gateway_that_is_mostly_off_stays_within_the_limit(void **state)
{
    const off_t limit = 200000;
    struct history_store *store = store_new(path, (uint64_t)limit);
    /* It runs for a minute a day, and has a reading and then a fault. */
    const millis days = 30000, days_in_batch = 200;
    for (millis day = 0; day < days; day += days_in_batch) {
        struct history_batch *batch =
            steady(day * DAY_MS, (day + days_in_batch) * DAY_MS, DAY_MS / 2);
        for (size_t i = 2; i < batch->count; i += 4)
            batch->entries[i].quality = batch->entries[i + 1].quality = QUALITY_LINK_DOWN;
        batch->duration = days_in_batch * MINUTE_MS;
        write_and_compact(store, batch);
        assert_true(file_size() <= limit);
    }
    assert_int_equal(ask(store, 0, days * DAY_MS).readings, days);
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
        assert_int_equal(answer.gap_begins, time ? 3000 : 0);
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
    struct store_status full = store_status(store);
    struct answer held = ask(store, 0, DAY_MS);
    for (millis time = 2 * HOUR_MS; time < 6 * HOUR_MS; time += HOUR_MS)
        store_write(store, steady(time, time + HOUR_MS, time < 5 * HOUR_MS ? 30 : SECOND_MS));
    let_files_grow_to(RLIM_INFINITY);
    assert_true(full.error[0] && full.counts.failures && !full.counts.readings_lost);
    assert_true(held.readings == 7200 && held.gaps == 0);

    store_write(store, batch_new(names));
    assert_string_equal(store_status(store).error, "");
    struct answer all = ask(store, 0, DAY_MS);
    assert_int_equal(all.readings + store_status(store).counts.readings_lost / 2,
                     3 * 3600 + 3 * 120000);
    assert_true(all.gaps == 1 && all.gap_begins == HOUR_MS && all.gap_ends == 3 * HOUR_MS);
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
        assert_string_equal(store_status(store).error, "");
        assert_true(all.min == 20 && all.max == 20);
        assert_int_equal(ask(store, 6 * HOUR_MS, DAY_MS).readings, 360);
        salvages += store_status(store).counts.rebuilds && all.readings > WRITTEN / 2;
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
        assert_int_equal(store_status(store).counts.rebuilds, 1);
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

static void assert_file_is(const char *bytes, size_t length)
{
    size_t found_length;
    char *found = must(file_read(path, 1 << 20, &found_length));
    assert_int_equal(found_length, length);
    assert_memory_equal(found, bytes, length);
    free(found);
}

static void a_file_that_is_no_database_is_left_alone(void **state)
{
    char notes[10000];
    memset(notes, 'x', sizeof notes);
    for (size_t length = 1; length <= sizeof notes; length *= 10) {
        assert_true(file_write(path, notes, length));
        struct history_store *store = store_new(path, LARGE_LIMIT);
        write_and_compact(store, steady(0, MINUTE_MS, SECOND_MS));
        assert_string_equal(store_status(store).error, "it is not a history file");
        store_free(store);
        assert_file_is(notes, length);
    }
}

static void a_damaged_file_stays_until_there_is_room_for_a_copy(void **state)
{
    uint32_t seed = 3;
    struct history_store *store = store_new(path, LARGE_LIMIT);
    for (millis time = 0; time < 20 * HOUR_MS; time += HOUR_MS)
        store_write(store, steady(time, time + HOUR_MS, 10 * SECOND_MS));
    store_free(store);
    overwrite(0, 4096, &seed);
    size_t length;
    char *damaged = must(file_read(path, 1 << 20, &length));

    clock_simulate(true); /* so that there is no pause between the two rebuilds */
    store = store_new(path, LARGE_LIMIT);
    let_files_grow_to(length / 2);
    store_write(store, steady(20 * HOUR_MS, 21 * HOUR_MS, 10 * SECOND_MS));
    struct answer refused = ask(store, 0, DAY_MS);
    let_files_grow_to(RLIM_INFINITY);
    assert_non_null(strstr(store_status(store).error, "it is damaged, and no sound copy"));
    assert_false(refused.whole);
    assert_file_is(damaged, length);

    assert_true(store_step(store));
    assert_int_equal(store_status(store).counts.rebuilds, 1);
    assert_int_equal(ask(store, 0, DAY_MS).readings, 21 * 360);
    clock_simulate(false);
    store_free(store);
    free(damaged);
}

static void a_wrong_clock_thins_nothing_and_hides_no_downtime(void **state)
{
    const millis wrong_by[] = {400 * DAY_MS, HOUR_MS, -HOUR_MS, 1 - START};
    for (size_t i = 0; i < ARRAY_LEN(wrong_by); i++) {
        unlink(path);
        /* Four runs of 50 s, which begin 100 s apart. The second has the wrong clock. */
        struct history_store *store = NULL;
        for (millis run = 0; run < 4; run++) {
            if (store)
                store_free(store);
            store = store_new(path, LARGE_LIMIT);
            millis begin = run * 100 * SECOND_MS + (run == 1 ? wrong_by[i] : 0);
            for (millis time = begin; time < begin + 50 * SECOND_MS; time += SECOND_MS) {
                struct history_batch *batch = steady(time, time + SECOND_MS, SECOND_MS);
                write_and_compact(store, time == begin ? after_break(batch) : batch);
            }
        }
        assert_true(store_status(store).counts.merges > 0);
        struct answer right = ask(store, 0, 400 * SECOND_MS);
        assert_true(right.readings == 150 && right.points == 152);
        assert_true(right.gap_begins == 250 * SECOND_MS && right.gap_ends == 300 * SECOND_MS);
        struct answer wrong =
            ask(store, wrong_by[i] + 100 * SECOND_MS, wrong_by[i] + 200 * SECOND_MS);
        assert_true(wrong.readings == 50 && wrong.points == 51);
        struct answer latest =
            ask_for(store, (struct history_selection){0, TIME_LIMIT_MS, 360, true});
        assert_int_equal(latest.last_time, 349 * SECOND_MS);
        store_free(store);
    }
}

/* Runs an hour apart. Some have a wrong clock, and some measure nothing. */
static void merging_loses_no_gap_whatever_the_clock_did(void **state)
{
    const millis wrong_by[] = {0, 0, 0, 400 * DAY_MS, -400 * DAY_MS}, runs = 60;
    for (uint32_t round = 0, seed = 5; round < 10; round++) {
        unlink(path);
        struct history_store *store = store_new(path, LARGE_LIMIT);
        uint64_t readings = 0;
        for (millis run = 0; run < runs; run++) {
            millis begin = run * HOUR_MS + wrong_by[next_random(&seed) % ARRAY_LEN(wrong_by)];
            struct history_batch *batch = steady(begin, begin + 30 * MINUTE_MS, HOUR_MS);
            if (next_random(&seed) % 3 || run == runs - 1)
                batch->entries[0].quality = QUALITY_WAITING;
            else
                readings++;
            write_and_compact(store, after_break(batch));
        }
        assert_true(store_status(store).counts.merges > 0);
        struct answer all = ask(store, -START, START);
        assert_int_equal(all.readings, readings);
        assert_int_equal(all.joined_readings, 0);
        store_free(store);
    }
}

static void a_range_that_begins_inside_a_gap_has_its_start_and_cause(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    write_and_compact(store, steady(0, HOUR_MS, MINUTE_MS));
    for (millis time = HOUR_MS; time < 40 * HOUR_MS; time += HOUR_MS) {
        struct history_batch *batch = steady(time, time + HOUR_MS, HOUR_MS);
        batch->entries[0].quality = time == HOUR_MS ? QUALITY_LINK_DOWN : QUALITY_NO_DEVICE;
        write_and_compact(store, time == 20 * HOUR_MS ? after_break(batch) : batch);
    }
    store_add(store, steady(40 * HOUR_MS, 41 * HOUR_MS, MINUTE_MS));
    for (millis from = HOUR_MS; from < 40 * HOUR_MS; from += 50 * MINUTE_MS) {
        struct answer inside = ask(store, from, from + 1);
        assert_true(inside.points == 1 && inside.gap_begins == HOUR_MS);
        assert_int_equal(inside.gap_cause, QUALITY_LINK_DOWN);
    }
    assert_int_equal(ask(store, 40 * HOUR_MS, 41 * HOUR_MS).gaps, 0);
    assert_int_equal(ask(store, 40 * HOUR_MS + 1, 41 * HOUR_MS).gaps, 0);
    store_free(store);
}

/* A reading that comes late is dated at the start of the gap that it ends. */
static void a_reading_with_the_time_of_a_gap_ends_it(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    struct history_batch *stale = steady(0, MINUTE_MS, MINUTE_MS), *late = batch_new(names);
    batch_add(stale, (struct batch_entry){START + 1000, 0, 0, QUALITY_STALE});
    batch_add(late, (struct batch_entry){START + 1000, 20, 0, QUALITY_GOOD});
    late->ends = START + 2 * MINUTE_MS;
    store_write(store, stale);
    store_write(store, late);
    store_write(store, steady(-HOUR_MS, 1 - HOUR_MS, SECOND_MS)); /* so that they are sorted */
    assert_int_equal(ask(store, HOUR_MS, DAY_MS).points, 0);
    assert_int_equal(ask(store, -DAY_MS, DAY_MS).gap_ends, 1001);
    store_free(store);
}

static sqlite3 *lock_file(const char *sql)
{
    sqlite3 *other;
    sqlite3_open(path, &other);
    assert_int_equal(sqlite3_exec(other, sql, NULL, NULL, NULL), SQLITE_OK);
    return other;
}

/* The spoilt segment has a slow reading of rtd.2, which is dated within the segment before. */
static void a_chunk_with_a_wrong_checksum_is_a_gap_before_and_after_merging(void **state)
{
    struct history_store *store = store_new(path, LARGE_LIMIT);
    for (millis time = 0; time < 3 * HOUR_MS; time += HOUR_MS) {
        struct history_batch *batch = steady(time, time + HOUR_MS, MINUTE_MS);
        batch->entries[1].time -= 5 * MINUTE_MS;
        store_write(store, batch);
    }
    sqlite3_close(lock_file("UPDATE chunks SET checksum = 0 WHERE id >> 32 = 2"));
    for (int days = 0; days <= 2; days += 2) {
        write_and_compact(store, steady(3 * HOUR_MS, 3 * HOUR_MS + days * DAY_MS, HOUR_MS));
        struct answer all = ask(store, 0, 3 * HOUR_MS - 1);
        assert_true(all.gaps == 1 && all.readings == 120);
        assert_true(all.gap_begins == HOUR_MS && all.gap_ends == 2 * HOUR_MS);
    }
    assert_true(store_status(store).counts.merges >= 3);
    store_free(store);
}

static char *pending_path(void)
{
    static char name[120];
    return text_format(name, sizeof name, "%s" PENDING_SUFFIX, path);
}

static void runs_that_end_while_the_file_is_locked_lose_nothing(void **state)
{
    sqlite3 *other = NULL;
    for (millis run = 0; run < 3; run++) {
        struct history_store *store = store_new(path, LARGE_LIMIT);
        store_add(store, after_break(steady(run * HOUR_MS, run * HOUR_MS + MINUTE_MS, SECOND_MS)));
        assert_true(store_finish(store));
        store_free(store);
        sqlite3_close(other);
        other =
            run == 2 ? NULL : lock_file(run ? "BEGIN EXCLUSIVE" : "BEGIN; SELECT * FROM series");
    }
    size_t length;
    char *pending = must(file_read(pending_path(), 1 << 20, &length));
    /* The second round is as after a crash that left the pending file, though it was written. */
    for (int round = 0; round < 2; round++) {
        assert_true(file_write(pending_path(), pending, length));
        struct history_store *store = store_new(path, LARGE_LIMIT);
        write_and_compact(store, batch_new(names));
        struct answer all = ask(store, 0, DAY_MS);
        assert_true(all.readings == 180 && all.gaps == 2 && all.gap_begins == HOUR_MS + MINUTE_MS);
        assert_int_equal(access(pending_path(), F_OK), -1);
        store_free(store);
    }
    pending[length / 2] ^= 1;
    assert_true(file_write(pending_path(), pending, length));
    struct history_store *store = store_new(path, LARGE_LIMIT);
    assert_int_equal(ask(store, 0, DAY_MS).readings, 180);
    assert_true(store_status(store).pending_was_damaged);
    store_free(store);
    free(pending);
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
    assert_string_equal(store_status(store).error, "it is another program's database");
    assert_int_equal(file_size(), size);
    assert_false(ask(store, 0, DAY_MS).whole);
    store_free(store);
}

static void copy_stored(const char *from, const char *to)
{
    size_t length;
    char *bytes = must(file_read(from, 1 << 20, &length));
    assert_true(file_replace(to, bytes, length));
    free(bytes);
}

/* The stored files have three days of rtd.1, a reading each 30 s. All are 20, except for a spike to
 * 99 at one hour, and a gap from two hours to three. */
static void assert_has_stored_days(struct history_store *store)
{
    struct answer all = ask(store, 0, 3 * DAY_MS - 1);
    assert_true(all.readings == 71 * 120 && all.min == 20 && all.max == 99);
    assert_true(all.gaps == 1 && all.gap_begins == 2 * HOUR_MS && all.gap_ends == 3 * HOUR_MS);
    assert_int_equal(ask(store, 0, HOUR_MS - 1).points, 60);
    assert_int_equal(ask(store, 71 * HOUR_MS, 72 * HOUR_MS - 1).points, 120);
}

static void a_file_of_version_1_opens_whole_and_goes_on_ageing(void **state)
{
    copy_stored("tests/stored/history-1/history.db", path);
    struct history_store *store = store_new(path, LARGE_LIMIT);
    assert_has_stored_days(store);
    size_t points = ask(store, 0, 3 * DAY_MS - 1).points;
    write_and_compact(store, steady(400 * DAY_MS, 400 * DAY_MS, SECOND_MS));
    assert_string_equal(store_status(store).error, "");
    assert_has_stored_days(store);
    assert_int_equal(ask(store, 0, 3 * DAY_MS - 1).points, points);
    write_and_compact(store, steady(401 * DAY_MS, 401 * DAY_MS + 12 * HOUR_MS, HOUR_MS));
    assert_int_equal(ask(store, 50 * HOUR_MS, 51 * HOUR_MS - 1).points, 60);
    assert_int_equal(ask(store, 71 * HOUR_MS, 72 * HOUR_MS - 1).points, 120);
    store_free(store);
}

/* The last hour is in its pending file. */
static void a_file_of_version_2_opens_whole(void **state)
{
    copy_stored("tests/stored/history-2/history.db", path);
    copy_stored("tests/stored/history-2/history.db.pending", pending_path());
    struct history_store *store = store_new(path, LARGE_LIMIT);
    assert_has_stored_days(store);
    store_free(store);
}

#define STORE_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(old_readings_thin_and_recent_ones_stay_whole),
        STORE_TEST(a_year_fits_the_limit_with_its_spike_and_its_gap),
        STORE_TEST(a_gateway_that_is_mostly_off_stays_within_the_limit),
        STORE_TEST(a_lowered_limit_shrinks_the_file),
        STORE_TEST(the_time_between_two_runs_is_a_gap),
        STORE_TEST(a_full_disk_holds_readings_back_and_then_drops_the_oldest),
        STORE_TEST(damage_never_gives_a_wrong_value_nor_ends_the_recording),
        STORE_TEST(a_spoilt_page_without_readings_loses_none),
        STORE_TEST(readings_that_are_lost_leave_a_gap),
        STORE_TEST(a_file_that_is_no_database_is_left_alone),
        STORE_TEST(a_damaged_file_stays_until_there_is_room_for_a_copy),
        STORE_TEST(a_wrong_clock_thins_nothing_and_hides_no_downtime),
        STORE_TEST(merging_loses_no_gap_whatever_the_clock_did),
        STORE_TEST(a_range_that_begins_inside_a_gap_has_its_start_and_cause),
        STORE_TEST(a_reading_with_the_time_of_a_gap_ends_it),
        STORE_TEST(a_chunk_with_a_wrong_checksum_is_a_gap_before_and_after_merging),
        STORE_TEST(runs_that_end_while_the_file_is_locked_lose_nothing),
        STORE_TEST(a_database_that_is_not_ours_is_left_alone),
        STORE_TEST(a_file_of_version_1_opens_whole_and_goes_on_ageing),
        STORE_TEST(a_file_of_version_2_opens_whole),
    };
    return RUN_TESTS(tests);
}
