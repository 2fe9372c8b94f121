/* The change feed. */
#include "tests/unit/table.h"

#define OTHER "[instrument more]\ntype = thermometer\ndriver = d\nsocket = 5\nelements = 1 2\n"

static void expect(struct feed *feed, uint32_t number, unsigned what)
{
    struct feed_change change;
    assert_true(feed_next(feed, &change));
    assert_int_equal(change.number, number);
    assert_int_equal(change.what, what);
}

static unsigned drain(struct feed *feed)
{
    unsigned count = 0;
    for (struct feed_change change; feed_next(feed, &change);)
        count++;
    return count;
}

static void a_slow_subscriber_gets_the_latest_of_each_channel_once(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD);
    struct feed *feed = feed_new(bench.table, &(struct feed_options){.wants = FEED_READING});
    uint64_t superseded = 0;
    feed_count_superseded(feed, &superseded);
    for (int i = 1; i <= 1000; i++)
        table_publish(&bench, "rtd", i, -i, 0);
    struct feed_change change;
    assert_true(feed_peek(feed, &change) && feed_next(feed, &change));
    assert_near(change.channel->value, 1000, 0);
    assert_int_equal(change.status_before, 0x32);
    assert_int_equal(drain(feed), 1);
    assert_int_equal(superseded, 2 * 999);
    feed_free(feed);
    table_close(&bench);
}

static void a_drift_adds_up_until_it_passes_the_deadband(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD);
    table_publish(&bench, "rtd", 20, 20, 0);
    struct feed *feed = feed_new(bench.table, &(struct feed_options){0});
    feed_follow(feed, 1, FEED_VALUE, 0.5);
    for (int i = 1; i <= 9; i++) {
        table_publish(&bench, "rtd", i, 20 + 0.2 * i, 0);
        assert_int_equal(drain(feed), i % 3 == 0);
    }
    channels_mark(bench.table, table_source(&bench, "rtd"), QUALITY_LINK_DOWN);
    expect(feed, 1, FEED_VALUE);
    table_publish(&bench, "rtd", 1, 1, 0);
    feed_follow(feed, 1, 0, 0);
    assert_int_equal(drain(feed), 0);
    feed_free(feed);
    table_close(&bench);
}

static void a_channels_deadband_holds_back_values_but_never_a_status(void **state)
{
    struct table_bench bench =
        table_open(DRIVER RTD "[channel rtd.1]\ndeadband = 0.5\nalarm_high = 21.3\n");
    table_publish(&bench, "rtd", 20, 20, 0);
    struct feed *feed = feed_new(bench.table, &(struct feed_options){0});
    feed_follow(feed, 0, FEED_VALUE | FEED_READING | FEED_STATUS, 0);
    for (int i = 1; i <= 7; i++) {
        table_publish(&bench, "rtd", 20 + 0.2 * i, 20, 0);
        expect(feed, 0, FEED_READING | (i % 3 == 0 ? FEED_VALUE : 0) | (i == 7 ? FEED_STATUS : 0));
    }
    feed_free(feed);
    table_close(&bench);
}

static void a_change_of_status_goes_first_and_outlives_a_reload(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD OTHER);
    table_publish(&bench, "rtd", 1, 2, 0);
    struct feed *feed = feed_new(
        bench.table, &(struct feed_options){.wants = FEED_VALUE | FEED_STATUS | FEED_SETTINGS});
    table_publish(&bench, "rtd", 3, 2, 0);
    channels_mark(bench.table, table_source(&bench, "more"), QUALITY_LINK_DOWN);
    table_reload(&bench, DRIVER RTD OTHER "[channel rtd.2]\ndescription = new\n");
    expect(feed, 2, FEED_STATUS);
    expect(feed, 3, FEED_STATUS);
    expect(feed, 1, FEED_SETTINGS);
    expect(feed, 0, FEED_VALUE);
    table_reload(&bench,
                 DRIVER RTD OTHER "first_channel = 3\n[channel rtd.2]\ndescription = new\n");
    expect(feed, 2, FEED_STATUS | FEED_SETTINGS);
    expect(feed, 3, FEED_SETTINGS);
    expect(feed, 4, FEED_STATUS | FEED_SETTINGS);
    assert_int_equal(drain(feed), 0);
    feed_free(feed);
    table_close(&bench);
}

static void quiet_channels_are_repeated(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "first_channel = 3\n");
    struct feed *feed =
        feed_new(bench.table, &(struct feed_options){.wants = FEED_VALUE, .refresh = SECOND});
    assert_int_equal(drain(feed), 0);
    assert_true(feed_next_refresh(feed) == clock_now() + SECOND);
    clock_advance(SECOND);
    expect(feed, 3, FEED_REPEAT);
    assert_int_equal(drain(feed), 1);
    feed_free(feed);
    table_close(&bench);
}

struct diary {
    struct feed *feed;
    uint8_t statuses[8];
    size_t count;
};

static void write_diary(void *context)
{
    struct diary *diary = context;
    for (struct feed_change change; feed_next(diary->feed, &change);)
        diary->statuses[diary->count++] = change.channel->status;
}

static void a_subscriber_that_drains_when_woken_misses_no_gap(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "max_age = 3s\n");
    struct diary diary = {0};
    diary.feed =
        feed_new(bench.table, &(struct feed_options){.wake = write_diary, .context = &diary});
    feed_follow(diary.feed, 0, FEED_STATUS, 0);
    table_publish(&bench, "rtd", 1, 2, 0);
    clock_advance(60 * SECOND);
    table_publish(&bench, "rtd", 1, 2, 0);
    for (int turns = 0; turns < 10 && diary.count < 4; turns++)
        loop_turn(bench.loop);
    assert_memory_equal(diary.statuses, "\x01\x33\x01\x33", 5);
    feed_free(diary.feed);
    table_close(&bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_slow_subscriber_gets_the_latest_of_each_channel_once),
        cmocka_unit_test(a_drift_adds_up_until_it_passes_the_deadband),
        cmocka_unit_test(a_channels_deadband_holds_back_values_but_never_a_status),
        cmocka_unit_test(a_change_of_status_goes_first_and_outlives_a_reload),
        cmocka_unit_test(quiet_channels_are_repeated),
        cmocka_unit_test(a_subscriber_that_drains_when_woken_misses_no_gap),
    };
    return RUN_TESTS(tests);
}
