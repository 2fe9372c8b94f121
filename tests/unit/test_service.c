/* Out of service, each channel's cause, and alarm_delay, on simulated time. */
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "tests/unit/running.h"

#define HEADS                                                                        \
    "[driver d]\naddress = sim\n"                                                    \
    "[device h]\nmodel = A2053\ndriver = d\nsocket = 1\nvalues = 20 21\n"            \
    "[instrument sound]\ntype = thermometer\ndriver = d\nsocket = 1\nelements = 1\n" \
    "[instrument broken]\ntype = thermometer\ndriver = d\nsocket = 2\nelements = 1\n"
#define FORMULAS                                         \
    "[computed sum]\nformula = {sound.1} + {broken.1}\n" \
    "[computed twice]\nformula = 2 * {sum}\n"

static enum result_code set_service(struct running *running, const char *name, uint16_t value)
{
    struct operation operation = acquiring(running, name);
    operation.kind = OPERATION_SERVICE;
    operation.value = value;
    return operate(running, operation);
}

static bool all_is_good(const struct running *running)
{
    return !(engine_health(running->engine) & HEALTH_NOT_GOOD);
}

static void assert_cause(const struct running *running, const char *name, const char *part)
{
    const char *cause = engine_channel_cause(running->engine, channel_named(running, name)).text;
    if (!strstr(cause, part))
        fail_msg("the cause of %s is \"%s\", without \"%s\"", name, cause, part);
}

static void what_is_out_of_service_is_no_fault_and_is_not_measured(void **state)
{
    struct running running = running_start(HEADS FORMULAS);
    run_for(&running, 2 * SECOND);
    assert_false(all_is_good(&running));
    assert_int_equal(set_service(&running, "broken", OPERATION_OFF), RESULT_DONE);
    uint32_t readings = channel_named(&running, "broken.1")->readings;
    assert_true(all_is_good(&running));
    assert_int_equal(quality_of(&running, "twice"), QUALITY_STOPPED);
    assert_cause(&running, "twice", "sum is out of service");
    assert_int_equal(operate(&running, acquiring(&running, "broken")), RESULT_NOT_GOOD);
    assert_non_null(strstr(caller_cause(running.caller), "out of service"));

    /* The switch follows the name, through a stop and a new number. */
    operate(&running, (struct operation){.kind = OPERATION_RUN, .value = OPERATION_OFF});
    assert_false(all_is_good(&running));
    operate(&running, (struct operation){.kind = OPERATION_RUN, .value = OPERATION_ON});
    running_reload(&running, HEADS "number = 9\n" FORMULAS);
    run_for(&running, 10 * SECOND);
    assert_true(all_is_good(&running));
    assert_int_equal(channel_named(&running, "broken.1")->readings, readings);

    assert_int_equal(set_service(&running, "broken", OPERATION_ON), RESULT_DONE);
    run_for(&running, SECOND);
    assert_int_equal(quality_of(&running, "twice"), QUALITY_NO_DEVICE);
    assert_false(all_is_good(&running));
    running_stop(&running);
}

static void only_the_file_undoes_its_key(void **state)
{
    struct running running = running_start(HEADS "in_service = no\n" FORMULAS);
    uint32_t checksum = engine_config(running.engine)->map_checksum;
    assert_int_equal(set_service(&running, "broken", OPERATION_ON), RESULT_NOT_ALLOWED);
    run_for(&running, 2 * SECOND);
    assert_true(all_is_good(&running));
    assert_int_equal(channel_named(&running, "broken.1")->readings, 0);
    running_reload(&running, HEADS FORMULAS);
    run_for(&running, SECOND);
    assert_int_equal(quality_of(&running, "sum"), QUALITY_NO_DEVICE);
    assert_int_equal(engine_config(running.engine)->map_checksum, checksum);
    running_stop(&running);
}

static void a_cycle_passes_over_it(void **state)
{
    struct running running =
        running_start(HEADS "[cycle c]\nsteps = broken sound\nperiod = manual\nchannels = yes\n");
    assert_int_equal(operate(&running, acquiring(&running, "c")), RESULT_NOT_GOOD);
    assert_int_equal(set_service(&running, "c", OPERATION_OFF), RESULT_BAD_REQUEST);
    set_service(&running, "broken", OPERATION_OFF);
    assert_int_equal(operate(&running, acquiring(&running, "c")), RESULT_DONE);
    assert_near(channel_named(&running, "c.failed")->value, 0, 0);
    assert_near(channel_named(&running, "c.runs")->value, 2, 0);
    running_stop(&running);
}

static void a_cycle_with_no_step_in_service_is_no_fault_and_counts_its_runs(void **state)
{
    struct running running =
        running_start(HEADS "[cycle c]\nsteps = broken sound\nperiod = 0\nchannels = yes\n");
    set_service(&running, "broken", OPERATION_OFF);
    set_service(&running, "sound", OPERATION_OFF);
    run_for(&running, SECOND);
    double runs = channel_named(&running, "c.runs")->value;
    for (int i = 0; i < 600; i++) {
        run_for(&running, SECOND / 10);
        assert_true(all_is_good(&running));
    }
    assert_near(channel_named(&running, "c.runs")->value, runs + 60, 1);
    assert_near(channel_named(&running, "c.failed")->value, 0, 0);
    assert_int_equal(quality_of(&running, "sound.1"), QUALITY_STOPPED);
    assert_int_equal(operate(&running, acquiring(&running, "c")), RESULT_NOT_GOOD);
    running_stop(&running);
}

static void a_run_whose_other_steps_cannot_be_measured_does_not_count(void **state)
{
    struct running running = running_start(
        HEADS
        "in_service = no\n[cycle c]\nsteps = broken sound\nperiod = manual\nchannels = yes\n");
    operate(&running, (struct operation){.kind = OPERATION_POWER, .value = OPERATION_OFF});
    assert_int_equal(operate(&running, acquiring(&running, "c")), RESULT_NOT_GOOD);
    assert_near(channel_named(&running, "c.failed")->value, 1, 0);
    assert_near(channel_named(&running, "c.runs")->value, 0, 0);
    running_stop(&running);
}

static void each_channel_has_its_own_cause(void **state)
{
    struct running running = running_start(
        "[driver d]\naddress = sim\nsupplies = 15 5000 5 50 -15 10\n"
        "[device h]\nmodel = A2053\ndriver = d\nsocket = 1\nvalues = 20 open 21\n"
        "[instrument t]\ntype = thermometer\ndriver = d\nsocket = 1\nelements = 1 2 3\n"
        "[channel t.1]\ntable = 0 0 10 1\n"
        "[instrument supply]\ntype = diagnostic\ndriver = d\n");
    run_for(&running, 3 * SECOND);
    assert_cause(&running, "t.1", "calibration table");
    assert_cause(&running, "t.2", "open");
    assert_string_equal(engine_channel_cause(running.engine, channel_named(&running, "t.3")).text,
                        "");
    assert_cause(&running, "supply.p15_ma", "current is too high");
    running_stop(&running);
}

#define CAMERA_LIT_BY_B                                                           \
    "[device c]\nmodel = A2048\ndriver = a\nsocket = 1\n"                         \
    "[instrument beam]\ntype = bcam\ndriver = a\nsocket = 1\nsource_driver = b\n" \
    "source_socket = 2\n"

static void the_driver_of_a_light_source_is_named_steadily(void **state)
{
    static const char *const faults[] = {"silent", "stuck"};
    for (size_t i = 0; i < 2; i++) {
        char text[600];
        struct running running = running_start(
            text_format(text, sizeof text,
                        "[driver a]\naddress = sim\n[driver b]\naddress = sim\n" CAMERA_LIT_BY_B
                        "[fault f]\nkind = %s\ndriver = b\n",
                        faults[i]));
        run_for(&running, 8 * SECOND);
        for (int look = 0; look < 500; look++, run_for(&running, 100 * MILLISECOND)) {
            const struct driver_config *named = engine_instrument(running.engine, 0).cause_driver;
            assert_string_equal(named ? named->name : "none", "b");
        }
        running_stop(&running);
    }
}

static void a_stuck_driver_is_down_until_it_measures_again(void **state)
{
    static const char *const addresses[][2] = {{"sim", "sim"},
                                               {"sim:c\nbase = 0x80000", "sim:c\nbase = 0x100000"}};
    for (size_t i = 0; i < 2; i++) {
        char text[600];
        struct running running = running_start(
            text_format(text, sizeof text,
                        "[driver a]\naddress = %s\n[driver b]\naddress = %s\n" CAMERA_LIT_BY_B
                        "[fault f]\nkind = stuck\ndriver = b\nduration = 60s\n",
                        addresses[i][0], addresses[i][1]));
        run_for(&running, 10 * SECOND);
        for (int look = 0; look < 2000; look++, run_for(&running, 20 * MILLISECOND)) {
            const struct driver_config *named = engine_instrument(running.engine, 0).cause_driver;
            assert_string_equal(named ? named->name : "none", "b");
            assert_int_equal(engine_driver(running.engine, 1).state, DRIVER_DOWN);
        }
        run_for(&running, 17 * SECOND);
        assert_false(engine_health(running.engine) & HEALTH_LINK_DOWN);
        running_stop(&running);
    }
}

static void a_stuck_light_source_has_one_note_from_its_first_reset(void **state)
{
    static const char *const schedules[] = {"", "[cycle c]\nsteps = beam\nperiod = 20s\n"};
    for (size_t i = 0; i < 2; i++) {
        char text[600];
        struct running running = running_start(
            text_format(text, sizeof text,
                        "[driver a]\naddress = sim:c\nbase = 0x80000\n"
                        "[driver b]\naddress = sim:c\nbase = 0x100000\n" CAMERA_LIT_BY_B
                        "[fault f]\nkind = stuck\ndriver = b\n%s",
                        schedules[i]));
        /* The first try fails after 2 s, and only the next connection shows which job hangs. */
        run_for(&running, 2300 * MILLISECOND);
        for (int look = 0; look < 1500; look++, run_for(&running, 20 * MILLISECOND)) {
            struct source_status status = engine_instrument(running.engine, 0);
            assert_string_equal(status.cause_driver ? status.cause_driver->name : "none", "b");
            assert_string_equal(status.cause, "its last job did not end, and needed a reset");
        }
        running_stop(&running);
    }
}

static void a_later_outage_is_not_blamed_on_a_stuck_job(void **state)
{
    static const char *const drivers[] = {"a", "b"};
    for (size_t i = 0; i < 2; i++) {
        char text[600];
        struct running running = running_start(
            text_format(text, sizeof text,
                        "[driver a]\naddress = sim\n[driver b]\naddress = sim\n" CAMERA_LIT_BY_B
                        "[fault f]\nkind = stuck\ndriver = b\n"
                        "[fault g]\nkind = refusing\ndriver = %s\nstart = 10s\n",
                        drivers[i]));
        run_for(&running, 30 * SECOND);
        struct source_status status = engine_instrument(running.engine, 0);
        assert_string_equal(status.cause_driver->name, drivers[i]);
        assert_null(strstr(status.cause, "job"));
        running_stop(&running);
    }
}

/* alarm_delay, on a table of its own that is given readings by hand. */

#define DELAYED(limits)                                                             \
    "[driver d]\naddress = sim\n"                                                   \
    "[instrument t]\ntype = thermometer\ndriver = d\nsocket = 1\nelements = 1\n"    \
    "max_age = none\nalarm_delay = 10s\n" limits                                    \
    "[instrument slow]\ntype = thermometer\ndriver = d\nsocket = 2\nelements = 1\n" \
    "period = manual\n[computed f]\nformula = {t.1} + {slow.1}\nalarm_delay = 10s\n" limits
#define LIMITS "alarm_low = 0\nwarn_high = 30\nalarm_high = 40\nhysteresis = 2\n"

struct bench {
    struct running running;
    struct channel_table *table;
    struct config *config;
};

static void publish(struct bench *bench, const char *name, double value)
{
    channels_publish_one(bench->table, config_find_channel(bench->config, name),
                         (struct reading){value, isnan(value) ? QUALITY_NO_DEVICE : QUALITY_GOOD},
                         clock_now());
}

static void configure(struct bench *bench, const char *text)
{
    bench->config = good_config(text);
    if (bench->table) {
        channels_hold_feeds(bench->table);
        channels_reconfigure(bench->table, bench->config);
        channels_release_feeds(bench->table);
    } else {
        bench->table =
            channels_new(bench->running.loop, bench->config, &(struct channel_table_options){0});
    }
    config_release(bench->config);
}

static void an_alarm_waits_for_its_delay(void **state)
{
    static const struct {
        int after_seconds;
        double value;
        enum alarm alarm;
        const char *reload; /* before the reading */
    } script[] = {
        /* One reading raises nothing, however long it stands. */
        {1, 50, ALARM_NONE, NULL},
        {3600, 20, ALARM_NONE, NULL},
        /* The hysteresis does not keep a delay running. */
        {1, 31, ALARM_NONE, NULL},
        {6, 29.5, ALARM_NONE, NULL},
        {6, 35, ALARM_NONE, NULL},
        /* Each level has its own time, which a fault and a reload leave alone. */
        {6, 50, ALARM_NONE, NULL},
        {2, NAN, ALARM_INVALID, NULL},
        {3, 50, ALARM_WARN_HIGH, DELAYED(LIMITS "description = new\n")},
        {4, 50, ALARM_WARN_HIGH, NULL},
        {2, 50, ALARM_HIGH, NULL},
        {1, NAN, ALARM_INVALID, NULL},
        {1, 39, ALARM_HIGH, NULL},
        {1, 35, ALARM_WARN_HIGH, NULL},
        {1, 50, ALARM_WARN_HIGH, NULL},
        /* The other side starts anew, and has no warning. */
        {20, -5, ALARM_NONE, NULL},
        {9, -5, ALARM_NONE, NULL},
        {2, -5, ALARM_LOW, NULL},
        {1, 20, ALARM_NONE, NULL},
        /* New limits start anew too. */
        {1, 35, ALARM_NONE, NULL},
        {8, 50, ALARM_NONE, NULL},
        {4, 50, ALARM_NONE, DELAYED("warn_high = 45\n")},
        {7, 50, ALARM_WARN_HIGH, NULL},
    };
    struct bench bench = {.running.loop = loop_new_simulated()};
    configure(&bench, DELAYED(LIMITS));
    publish(&bench, "slow.1", 0);
    for (size_t i = 0; i < sizeof script / sizeof *script; i++) {
        run_for(&bench.running, script[i].after_seconds * SECOND);
        if (script[i].reload)
            configure(&bench, script[i].reload);
        publish(&bench, "t.1", script[i].value);
        for (const char *const *name = (const char *[]){"t.1", "f", NULL}; *name; name++) {
            uint32_t number = config_find_channel(bench.config, *name)->number;
            enum alarm alarm = status_alarm(channels_get(bench.table, number)->status);
            if (alarm != script[i].alarm)
                fail_msg("row %zu: %s has the alarm %s", i, *name, alarm_name(alarm));
        }
    }
    channels_free(bench.table);
    loop_free(bench.running.loop);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_is_out_of_service_is_no_fault_and_is_not_measured),
        cmocka_unit_test(only_the_file_undoes_its_key),
        cmocka_unit_test(a_cycle_passes_over_it),
        cmocka_unit_test(a_cycle_with_no_step_in_service_is_no_fault_and_counts_its_runs),
        cmocka_unit_test(a_run_whose_other_steps_cannot_be_measured_does_not_count),
        cmocka_unit_test(each_channel_has_its_own_cause),
        cmocka_unit_test(the_driver_of_a_light_source_is_named_steadily),
        cmocka_unit_test(a_stuck_driver_is_down_until_it_measures_again),
        cmocka_unit_test(a_stuck_light_source_has_one_note_from_its_first_reset),
        cmocka_unit_test(a_later_outage_is_not_blamed_on_a_stuck_job),
        cmocka_unit_test(an_alarm_waits_for_its_delay),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
