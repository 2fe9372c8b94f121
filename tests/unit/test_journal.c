/* The journal and its file, in simulated time. */
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/storage/journal.h"
#include "tests/unit/unit.h"

#define HOUR (3600 * SECOND)

static struct loop *loop;
static struct journal *journal;
static struct config config;
static char folder[40], path[60];

static void note_time(void *context)
{
    *(bool *)context = true;
}

static void pass(nanos time)
{
    bool over = false;
    struct timer *timer = timer_new(loop, note_time, &over);
    timer_after(timer, time);
    while (!over)
        loop_turn(loop);
    timer_free(timer);
}

static void start(void)
{
    journal = journal_open(loop, &config);
    journal_start(journal, &config);
}

static void stop(void)
{
    journal_close(journal);
    assert_true(loop_finish_work(loop, NEVER));
}

/* The next start finds the first `length` of these bytes. */
static void restart_with(const char *bytes, size_t length)
{
    stop();
    assert_true(file_write(path, bytes, length));
    start();
}

static int set_up(void **state)
{
    assert_non_null(mkdtemp(strcpy(folder, "/tmp/lwgate-journal-XXXXXX")));
    text_format(path, sizeof path, "%s/journal", folder);
    config = (struct config){.path = "a.conf", .state_dir = folder, .journal_limit = 20 << 20};
    loop = loop_new_simulated();
    start();
    return 0;
}

static int tear_down(void **state)
{
    stop();
    loop_free(loop);
    return unlink(path) || rmdir(folder);
}

static const struct journal_entry *newest(enum journal_kind kind, const char *subject)
{
    const struct journal_entry *entry = journal_before(journal, UINT64_MAX);
    while (entry && (entry->kind != kind || strcmp(entry->subject, subject) != 0))
        entry = journal_before(journal, entry->id);
    return entry;
}

static size_t count_of(enum journal_kind kind)
{
    size_t count = 0;
    for (const struct journal_entry *entry = journal_before(journal, UINT64_MAX); entry;
         entry = journal_before(journal, entry->id))
        count += entry->kind == kind;
    return count;
}

static uint64_t counter(const char *name)
{
    const struct counter_set *set = TAILQ_FIRST(&loop->counters);
    const struct counter *row = set->table;
    while (strcmp(row->name, name) != 0)
        row++;
    return counter_value(set, row);
}

static uint64_t file_size(void)
{
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    return (uint64_t)status.st_size;
}

static void an_hour_of_chatter_is_one_entry_and_few_writes(void **state)
{
    for (int i = 0; i < 1800; i++) {
        journal_begin(journal, JOURNAL_ALARM_HIGH, "t.1", "at %d", i);
        pass(SECOND);
        journal_end(journal, JOURNAL_ALARM_HIGH, "t.1", ENDING_CLEARED);
        pass(SECOND);
    }
    assert_in_range(counter("writes"), 1, 12);
    stop();
    start();
    const struct journal_entry *entry = newest(JOURNAL_ALARM_HIGH, "t.1");
    assert_int_equal(count_of(JOURNAL_ALARM_HIGH), 1);
    assert_int_equal(entry->count, 1800);
    assert_int_equal(entry->ended - entry->began, HOUR - SECOND);
    assert_int_equal(count_of(JOURNAL_CRASH), 0);
}

static void a_fault_that_returns_much_later_is_another_entry(void **state)
{
    for (int i = 0; i < 2; i++) {
        journal_begin(journal, JOURNAL_FAULT, "t", "gone");
        journal_end(journal, JOURNAL_FAULT, "t", ENDING_CLEARED);
        pass(HOUR);
    }
    assert_int_equal(count_of(JOURNAL_FAULT), 2);
}

static void a_program_that_switches_without_pause_is_counted(void **state)
{
    for (int i = 0; i < 1000; i++)
        journal_record_routine(journal, JOURNAL_OPERATION, "io", "value %d", i);
    assert_int_equal(count_of(JOURNAL_OPERATION), 10);
    assert_int_equal(newest(JOURNAL_OPERATION, "io")->count, 991);
    assert_string_equal(newest(JOURNAL_OPERATION, "io")->text, "value 999");
}

static void floods_keep_to_the_limit_and_push_out_only_their_like(void **state)
{
    config.journal_limit = 256 << 10;
    journal_configure(journal, &config);
    journal_record(journal, JOURNAL_OPERATION, "bench", "off");
    journal_begin(journal, JOURNAL_FAULT, "early", "gone");
    journal_end(journal, JOURNAL_FAULT, "early", ENDING_CLEARED);
    for (int round = 0; round < 12; round++) {
        for (int i = 0; i < 6000; i++) {
            char name[16];
            text_format(name, sizeof name, "head%d", i);
            if (round % 2)
                journal_end(journal, JOURNAL_FAULT, name, ENDING_CLEARED);
            else
                journal_begin(journal, JOURNAL_FAULT, name, "no head answers");
        }
        pass(400 * SECOND);
        assert_in_range(file_size(), 1, config.journal_limit * 2 / 3 + 1);
    }
    assert_in_range(counter("dropped"), 30000, 36000);
    stop();
    start();
    assert_non_null(newest(JOURNAL_OPERATION, "bench"));
    assert_non_null(newest(JOURNAL_FAULT, "early"));
    assert_int_equal(count_of(JOURNAL_START), 2);
    for (const struct journal_entry *entry = journal_before(journal, UINT64_MAX); entry;
         entry = journal_before(journal, entry->id))
        assert_int_equal(entry->ending, ENDING_CLEARED);
}

static void a_crash_ends_episodes_when_the_gateway_last_ran(void **state)
{
    journal_begin(journal, JOURNAL_DRIVER, "bench", "down");
    nanos began = clock_unix();
    pass(HOUR + 100 * SECOND);
    size_t length;
    char *bytes = file_read(path, 1 << 20, &length);
    pass(5 * HOUR);
    restart_with(bytes, length);
    free(bytes);
    const struct journal_entry *crash = newest(JOURNAL_CRASH, JOURNAL_GATEWAY);
    assert_int_equal(newest(JOURNAL_DRIVER, "bench")->ended, began + HOUR);
    assert_int_equal(newest(JOURNAL_DRIVER, "bench")->ending, ENDING_CRASH);
    assert_int_equal(crash->began, began + HOUR);
    assert_int_equal(crash->ended, clock_unix());
}

static void a_torn_or_damaged_line_costs_only_itself(void **state)
{
    journal_record(journal, JOURNAL_OPERATION, "a", "first\tof\nthree");
    journal_record(journal, JOURNAL_OPERATION, "b", "second");
    journal_record(journal, JOURNAL_OPERATION, "c", "third");
    pass(SECOND);
    size_t length;
    char *bytes = file_read(path, 1 << 20, &length);
    *strstr(bytes, "second") = 'S';
    for (size_t cut = 0; cut <= 16; cut += 4) {
        restart_with(bytes, length - cut);
        stop();
        start();
        assert_int_equal(counter("damaged_lines"), 0);
        assert_string_equal(newest(JOURNAL_OPERATION, "a")->text, "first?of?three");
        assert_int_equal(count_of(JOURNAL_OPERATION), cut ? 1 : 2);
    }
    free(bytes);
}

static void a_file_of_a_later_release_is_set_aside(void **state)
{
    char aside[80];
    restart_with("lwgate journal 2\nnew\n", 21);
    pass(SECOND);
    size_t length;
    char *bytes = file_read(text_format(aside, sizeof aside, "%s.old", path), 100, &length);
    assert_string_equal(bytes, "lwgate journal 2\nnew\n");
    free(bytes);
    unlink(aside);
}

static void a_file_that_someone_removes_is_written_again(void **state)
{
    journal_record(journal, JOURNAL_OPERATION, "a", "off");
    pass(SECOND);
    unlink(path);
    stop();
    start();
    assert_non_null(newest(JOURNAL_OPERATION, "a"));
}

static void a_wrong_clock_loses_nothing_and_is_corrected_once_set(void **state)
{
    nanos years = 300000 * HOUR, right = clock_unix();
    journal_begin(journal, JOURNAL_FAULT, "before", "gone");
    clock_step_unix(-years);
    stop();
    start();
    journal_begin(journal, JOURNAL_FAULT, "unset", "gone");
    pass(HOUR);
    clock_step_unix(years);
    journal_follow_clock(journal);
    assert_int_equal(newest(JOURNAL_FAULT, "unset")->began, right);
    assert_int_equal(newest(JOURNAL_FAULT, "unset")->ended, NEVER);
    assert_int_equal(newest(JOURNAL_FAULT, "before")->ended, right);
    assert_int_equal(count_of(JOURNAL_CLOCK), 1);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(an_hour_of_chatter_is_one_entry_and_few_writes),
        TEST(a_fault_that_returns_much_later_is_another_entry),
        TEST(a_program_that_switches_without_pause_is_counted),
        TEST(floods_keep_to_the_limit_and_push_out_only_their_like),
        TEST(a_crash_ends_episodes_when_the_gateway_last_ran),
        TEST(a_torn_or_damaged_line_costs_only_itself),
        TEST(a_file_of_a_later_release_is_set_aside),
        TEST(a_file_that_someone_removes_is_written_again),
        TEST(a_wrong_clock_loses_nothing_and_is_corrected_once_set),
    };
    return RUN_TESTS(tests);
}
