/* The channel table: alarms, times, expiry and reloads. */
#include <math.h>

#include "proto/bytes.h"
#include "tests/unit/table.h"

static void alarms_have_hysteresis_and_bad_values_are_nan(void **state)
{
    static const struct {
        struct reading reading;
        uint8_t status;
    } steps[] = {
        {{15, QUALITY_GOOD}, 0x01},      {{15.1, QUALITY_GOOD}, 0x21}, {{14.6, QUALITY_GOOD}, 0x21},
        {{14.4, QUALITY_GOOD}, 0x01},    {{4.9, QUALITY_GOOD}, 0x11},  {{5.4, QUALITY_GOOD}, 0x11},
        {{10, QUALITY_NO_DEVICE}, 0x35}, {{1e39, QUALITY_GOOD}, 0x36}, {{NAN, QUALITY_GOOD}, 0x36},
        {{10, QUALITY_UNUSED}, 0x37},    {{10, QUALITY_GOOD}, 0x01}};
    struct table_bench bench =
        table_open(DRIVER RTD "scale = 2\nalarm_low = 10\nalarm_high = 30\nhysteresis = 1\n");
    for (size_t i = 0; i < ARRAY_LEN(steps); i++) {
        const struct reading readings[] = {steps[i].reading, {10, QUALITY_GOOD}};
        channels_publish(bench.table, table_source(&bench, "rtd"), readings, clock_now());
        const struct channel *channel = table_read(&bench, "rtd.1");
        bool bad = steps[i].status >= 0x30;
        assert_int_equal(channel->status, steps[i].status);
        assert_int_equal(isnan(channel->value) != 0, bad);
        assert_int_equal(channels_health(bench.table), bad                       ? HEALTH_NOT_GOOD
                                                       : steps[i].status == 0x01 ? 0
                                                                                 : HEALTH_ALARM);
    }
    assert_int_equal(channels_get(bench.table, 2)->status, STATUS_UNUSED);
    table_close(&bench);
}

static void a_warning_lies_inside_the_alarm_and_has_its_hysteresis(void **state)
{
    static const struct {
        double value;
        enum alarm alarm;
    } steps[] = {{28, ALARM_NONE},        {28.1, ALARM_WARN_HIGH}, {27.1, ALARM_WARN_HIGH},
                 {26.9, ALARM_NONE},      {31, ALARM_HIGH},        {29.1, ALARM_HIGH},
                 {28.9, ALARM_WARN_HIGH}, {31, ALARM_HIGH},        {27.5, ALARM_WARN_HIGH},
                 {11, ALARM_WARN_LOW},    {9, ALARM_LOW},          {10.9, ALARM_LOW},
                 {12.9, ALARM_WARN_LOW},  {13.1, ALARM_NONE}};
    struct table_bench bench = table_open(
        DRIVER RTD
        "alarm_low = 10\nwarn_low = 12\nwarn_high = 28\nalarm_high = 30\nhysteresis = 1\n");
    for (size_t i = 0; i < ARRAY_LEN(steps); i++) {
        table_publish(&bench, "rtd", steps[i].value, 20, 0);
        assert_int_equal(table_read(&bench, "rtd.1")->status, steps[i].alarm << 4 | QUALITY_GOOD);
        assert_int_equal(channels_health(bench.table), steps[i].alarm ? HEALTH_ALARM : 0);
    }
    table_close(&bench);
    expect_error_at(DRIVER RTD "alarm_high = 30\nwarn_high = 31\n", 9,
                    "warn_high (31) is above alarm_high");
    expect_error_at(DRIVER RTD "alarm_low = 5\n[channel rtd.1]\nwarn_low = 4\n", 10,
                    "above warn_low");
    expect_error_at(DRIVER RTD "warn_low = 5\nwarn_high = 6\nhysteresis = 2\n", 10, "wider than");
}

static void a_pinned_channel_takes_no_place_in_the_count(void **state)
{
    struct config *config =
        good_config(DRIVER RTD "[channel rtd.1]\nnumber = 2\n[computed a]\nformula = "
                               "{rtd.1}\n[computed b]\nformula = {a}\n");
    const char *const names[] = {"rtd.2", "a", "rtd.1", "b"};
    for (uint32_t i = 0; i < ARRAY_LEN(names); i++)
        assert_string_equal(config_channel(config, i)->name, names[i]);
    config_release(config);
    expect_error_at(
        DRIVER RTD
        "[channel rtd.1]\nnumber = 5\n[computed a]\nformula = {rtd.1}\nfirst_channel = 5\n",
        12, "rtd.1 already has the number 5");
}

static void a_reading_expires_when_it_is_served_though_no_timer_has_run(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "max_age = 3s\n");
    clock_advance(10 * SECOND);
    nanos measured = clock_unix() - SECOND;
    table_publish(&bench, "rtd", 20, 21, SECOND);
    assert_true(table_read(&bench, "rtd.1")->unix_time == measured);
    clock_advance(2 * SECOND - 1);
    assert_int_equal(table_read(&bench, "rtd.1")->status, STATUS_ALL_WELL);
    clock_advance(SECOND);
    assert_int_equal(table_read(&bench, "rtd.1")->status, 0x33);
    assert_true(isnan(table_read(&bench, "rtd.2")->value));
    assert_true(table_read(&bench, "rtd.2")->updated == measured + 3 * SECOND);
    assert_int_equal(channels_health(bench.table), HEALTH_NOT_GOOD);
    table_close(&bench);
}

static void a_reading_that_comes_too_late_is_never_good(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "max_age = 3s\n");
    table_publish(&bench, "rtd", 20, 21, 7 * SECOND);
    const struct channel *channel = channels_get(bench.table, 0);
    assert_int_equal(channel->status, 0x33);
    assert_true(channel_age(channel, clock_now()) == 7 * SECOND);
    table_close(&bench);
}

static void the_times_of_updates_always_rise(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "max_age = 3s\n");
    struct channel before = *table_read(&bench, "rtd.1");
    for (uint32_t seed = 5, i = 0; i < 5000; i++) {
        uint32_t action = next_random(&seed) % 8;
        if (action < 4)
            table_publish(&bench, "rtd", i, i, next_random(&seed) % 4000 * MILLISECOND);
        else if (action == 4)
            channels_mark(bench.table, table_source(&bench, "rtd"), QUALITY_LINK_DOWN);
        else
            clock_advance(next_random(&seed) % 2000 * MILLISECOND);
        const struct channel *now = table_read(&bench, "rtd.1");
        if (now->status != before.status || (channel_is_good(now) && now->value != before.value))
            assert_true(now->updated > before.updated);
        assert_true(now->updated >= before.updated && now->updated < clock_unix() + MILLISECOND);
        before = *now;
    }
    table_close(&bench);
}

static void times_follow_a_correction_of_the_wall_clock(void **state)
{
    const nanos steps[] = {-7200 * SECOND, -5 * SECOND, 400 * (86400 * SECOND)};
    for (size_t i = 0; i < sizeof steps / sizeof *steps; i++) {
        struct table_bench bench = table_open(
            DRIVER RTD
            "[instrument slow]\ntype = thermometer\ndriver = d\nsocket = 2\n"
            "elements = 1 2\nperiod = 1h\n[computed sum]\nformula = {rtd.1} + {slow.1}\n");
        table_publish(&bench, "slow", 1, 2, 0);
        table_publish(&bench, "rtd", 20, 21, 0);
        clock_advance(SECOND);
        clock_step_unix(steps[i]);
        assert_true(table_read(&bench, "slow.1")->unix_time == clock_unix() - SECOND);
        assert_true(table_read(&bench, "slow.1")->updated <= clock_unix());
        table_publish(&bench, "rtd", 22, 23, 0);
        assert_true(table_read(&bench, "rtd.1")->updated == clock_unix());
        assert_true(table_read(&bench, "sum")->updated == clock_unix());
        assert_true(table_read(&bench, "sum")->unix_time == clock_unix());
        table_close(&bench);
    }
}

static void a_value_that_a_reload_recomputes_reaches_the_feeds(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD "[computed a]\nformula = {rtd.1} + 1\n"
                                                     "[computed b]\nformula = {a} * 2\n");
    table_publish(&bench, "rtd", 20, 21, 0);
    struct feed *feed = feed_new(bench.table, &(struct feed_options){.wants = FEED_READING});
    clock_advance(SECOND);
    table_reload(&bench, DRIVER RTD "[computed a]\nformula = {rtd.1} + 2\n"
                                    "[computed b]\nformula = {a} * 2\n");
    struct feed_change change;
    for (int factor = 1; factor <= 2; factor++) {
        assert_true(feed_next(feed, &change));
        assert_near(change.channel->value, 22 * factor, 0);
        assert_in_range(change.channel->updated, clock_unix(), clock_unix() + MILLISECOND);
    }
    assert_false(feed_next(feed, &change));
    feed_free(feed);
    table_close(&bench);
}

static void a_reload_keeps_a_reading_unless_its_meaning_changed(void **state)
{
    struct table_bench bench = table_open(DRIVER RTD);
    table_publish(&bench, "rtd", 20, 21, 0);
    table_reload(&bench,
                 DRIVER RTD "first_channel = 7\nalarm_high = 5\n[channel rtd.2]\noffset = 1\n");
    assert_int_equal(channels_get(bench.table, 7)->status, 0x21);
    assert_near(channels_get(bench.table, 7)->value, 20, 0);
    assert_int_equal(channels_get(bench.table, 8)->status, 0x32);
    table_reload(&bench, DRIVER RTD "branch = 2\n");
    assert_int_equal(table_read(&bench, "rtd.1")->status, 0x32);
    table_close(&bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(alarms_have_hysteresis_and_bad_values_are_nan),
        cmocka_unit_test(a_warning_lies_inside_the_alarm_and_has_its_hysteresis),
        cmocka_unit_test(a_pinned_channel_takes_no_place_in_the_count),
        cmocka_unit_test(a_reading_expires_when_it_is_served_though_no_timer_has_run),
        cmocka_unit_test(a_reading_that_comes_too_late_is_never_good),
        cmocka_unit_test(the_times_of_updates_always_rise),
        cmocka_unit_test(times_follow_a_correction_of_the_wall_clock),
        cmocka_unit_test(a_value_that_a_reload_recomputes_reaches_the_feeds),
        cmocka_unit_test(a_reload_keeps_a_reading_unless_its_meaning_changed),
    };
    return RUN_TESTS(tests);
}
