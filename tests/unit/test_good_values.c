/* What stays good and what does not, across faults, reloads and operations of a whole gateway. */
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/instrument.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"
#include "tests/unit/table.h"

#define AT_SOCKET_2 "driver = d\nsocket = 2\n"
#define THERMOMETER                                                  \
    DRIVER "[computed f]\nformula = {t.1} + 1\n"                     \
           "[device h]\n" AT_SOCKET_2 "model = A2053\nvalues = 20\n" \
           "[instrument t]\ntype = thermometer\n" AT_SOCKET_2 "elements = 1\n"
#define SECOND_THERMOMETER "[instrument u]\ntype = thermometer\n" AT_SOCKET_2 "elements = 1\n"
#define CYCLE THERMOMETER SECOND_THERMOMETER "[cycle c]\nsteps = u t\n"
#define LIMITS "alarm_high = 30\nalarm_low = 10\nhysteresis = 2\n"
#define ALARMS DRIVER "[computed f]\nformula = {rtd.1}\n" LIMITS RTD LIMITS

static void expect_alarm(struct table_bench *bench, double value, enum alarm alarm)
{
    table_publish(bench, "rtd", value, 20, 0);
    assert_int_equal(table_read(bench, "rtd.1")->status, status_byte(QUALITY_GOOD, alarm));
    assert_int_equal(table_read(bench, "f")->status, status_byte(QUALITY_GOOD, alarm));
}

static void an_alarm_inside_its_hysteresis_outlasts_a_fault_and_a_reload(void **state)
{
    static const char *const reloads[] = {NULL, ALARMS, ALARMS "offset = 0.01\n",
                                          ALARMS "sequence = makers\n"};
    for (size_t i = 0; i < 2 * ARRAY_LEN(reloads); i++) {
        double side = i % 2 ? 1 : -1;
        enum alarm alarm = i % 2 ? ALARM_HIGH : ALARM_LOW;
        struct table_bench bench = table_open(ALARMS);
        expect_alarm(&bench, 20 + 11 * side, alarm);
        channels_mark(bench.table, table_source(&bench, "rtd"), QUALITY_NO_DEVICE);
        if (reloads[i / 2])
            table_reload(&bench, reloads[i / 2]);
        expect_alarm(&bench, 20 + 9 * side, alarm);
        expect_alarm(&bench, 20 + 7 * side, ALARM_NONE);
        channels_mark(bench.table, table_source(&bench, "rtd"), QUALITY_NO_DEVICE);
        expect_alarm(&bench, 20 + 9 * side, ALARM_NONE);
        table_close(&bench);
    }
}

static void expect_good(const struct running *running, bool good)
{
    assert_int_equal(quality_of(running, "t.1") == QUALITY_GOOD, good);
    assert_int_equal(quality_of(running, "f") == QUALITY_GOOD, good);
}

/* The reload comes at every stage of a measurement, and between two. */
static void a_periodic_reading_ages_after_a_reload_to_manual(void **state)
{
    static const char *const texts[][2] = {
        {THERMOMETER "period = 200ms\n", THERMOMETER "period = manual\n"},
        {CYCLE "period = 200ms\n", CYCLE "period = manual\n"}};
    for (size_t i = 0; i < ARRAY_LEN(texts); i++) {
        for (nanos wait = 0; wait < 200 * MILLISECOND; wait += 20 * MILLISECOND) {
            struct running running = running_start(texts[i][0]);
            run_for(&running, SECOND + wait);
            running_reload(&running, texts[i][1]);
            running_reload(&running, texts[i][1]);
            expect_good(&running, true);
            run_for(&running, 5 * SECOND);
            expect_good(&running, false);
            assert_int_equal(operate(&running, acquiring(&running, "t")), RESULT_DONE);
            running_reload(&running, texts[i][1]);
            run_for(&running, 5 * SECOND);
            expect_good(&running, true);
            running_stop(&running);
        }
    }
}

/* It was sent before the reload, and waited behind another on the relay. */
static void a_periodic_reading_that_begins_after_that_reload_ages_too(void **state)
{
#define BUSY_RELAY(period) THERMOMETER "period = " period "\n" SECOND_THERMOMETER "period = 0\n"
#define IN_CYCLE(period) \
    THERMOMETER SECOND_THERMOMETER "period = 0\n[cycle c]\nsteps = t\nperiod = " period
    static const char *const texts[][2] = {{BUSY_RELAY("200ms"), BUSY_RELAY("manual")},
                                           {IN_CYCLE("200ms"), IN_CYCLE("manual")}};
    for (size_t i = 0; i < ARRAY_LEN(texts); i++) {
        for (nanos wait = 0; wait < 200 * MILLISECOND; wait += 10 * MILLISECOND) {
            struct running running = running_start(texts[i][0]);
            run_for(&running, SECOND + wait);
            running_reload(&running, texts[i][1]);
            run_for(&running, 300 * MILLISECOND);
            expect_good(&running, true);
            run_for(&running, 5 * SECOND);
            expect_good(&running, false);
            struct operation acquire = acquiring(&running, i ? "c" : "t");
            assert_int_equal(operate(&running, acquire), RESULT_DONE);
            run_for(&running, 5 * SECOND);
            expect_good(&running, true);
            running_stop(&running);
        }
    }
}

static void a_max_age_in_the_file_lengthens_the_life_of_a_reading(void **state)
{
    struct running running = running_start(THERMOMETER "period = 1s\n");
    run_for(&running, 2 * SECOND);
    running_reload(&running, THERMOMETER "period = manual\nmax_age = 20s\n");
    run_for(&running, 15 * SECOND);
    expect_good(&running, true);
    run_for(&running, 10 * SECOND);
    expect_good(&running, false);
    running_stop(&running);
}

static void a_longer_period_leaves_no_stale_gap(void **state)
{
    static const char *const texts[][2] = {
        {THERMOMETER "period = 1s\n", THERMOMETER "period = 10min\n"},
        {CYCLE "period = 1s\n", CYCLE "period = 10min\n"}};
    for (size_t i = 0; i < 2 * ARRAY_LEN(texts); i++) {
        struct running running = running_start(texts[i / 2][0]);
        run_for(&running, 2 * SECOND + (i % 2 ? 20 : 500) * MILLISECOND);
        running_reload(&running, texts[i / 2][1]);
        run_for(&running, 20 * SECOND);
        expect_good(&running, true);
        assert_int_equal(counted(&running, "engine", "stale_readings"), 0);
        running_stop(&running);
    }
}

static void an_output_is_done_only_if_its_head_answers(void **state)
{
    static const struct {
        const char *head, *keys, *channel, *fault;
        uint16_t kind;
    } cases[] = {
        {"A2057", "", "v.out", "unplugged\ndevice = h", OPERATION_OUTPUTS},
        {"A2081", "", "v.out", "unplugged\ndevice = h", OPERATION_OUTPUTS},
        {"A2057", "analog_outputs = 1 2\n", "v.dac1", "unplugged\ndevice = h", OPERATION_ANALOG},
        {"A2057", "", "v.out", "no-power\ndriver = d", OPERATION_OUTPUTS},
        {"A2057", "", "v.out", "frozen-ram\ndriver = d", OPERATION_OUTPUTS}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char text[600];
        struct running running = running_start(text_format(
            text, sizeof text,
            DRIVER "[device h]\n" AT_SOCKET_2 "model = %s\nvalues = 1 2\n"
                   "[instrument v]\ntype = voltmeter\n" AT_SOCKET_2 "period = 10min\nhead = %s\n%s"
                   "[fault]\nstart = 5s\nduration = 5s\nkind = %s\n",
            cases[i].head, cases[i].head, cases[i].keys, cases[i].fault));
        for (uint16_t value = 1; value <= 3; value++) {
            bool answers = value != 2;
            run_for(&running, 4 * SECOND);
            struct operation set = {.kind = cases[i].kind, .element = 1, .value = value};
            assert_int_equal(operate(&running, set), answers ? RESULT_DONE : RESULT_NOT_GOOD);
            assert_int_equal(quality_of(&running, cases[i].channel),
                             answers ? QUALITY_GOOD : QUALITY_NO_DEVICE);
            if (answers)
                assert_near(channel_named(&running, cases[i].channel)->value, value, 0);
            else
                assert_int_equal(quality_of(&running, "v.1"), QUALITY_NO_DEVICE);
        }
        running_stop(&running);
    }
}

static void without_the_ram_check_long_frames_can_be_read(void **state)
{
    const struct instrument_type *types[] = {&type_camera, &type_bcam, &type_rasnik, &type_wps};
    for (size_t i = 0; i < ARRAY_LEN(types); i++) {
        static const char *const drivers[] = {"", "quirk = long-frames\n",
                                              "quirk = long-frames\nram_check = no\n"};
        const struct instrument_example *example = &types[i]->example;
        double truth = 0;
        for (size_t j = 0; j < ARRAY_LEN(drivers); j++) {
            char text[1000];
            struct running running = running_start(text_format(
                text, sizeof text,
                DRIVER "%s[device h]\n" AT_SOCKET_2 "model = %s\n"
                       "[instrument x]\ntype = %s\n" AT_SOCKET_2 "period = manual\n%s\n",
                drivers[j], example->device, types[i]->name, example->keys ? example->keys : ""));
            assert_int_equal(operate(&running, acquiring(&running, "x")),
                             j == 1 ? RESULT_NOT_GOOD : RESULT_DONE);
            if (j == 0)
                truth = engine_channel(running.engine, 0)->value;
            else if (j == 2)
                assert_near(engine_channel(running.engine, 0)->value, truth, example->tolerance);
            running_stop(&running);
        }
    }
}

static void a_camera_keeps_its_ram_check_when_its_light_has_none(void **state)
{
    struct running running =
        running_start(DRIVER "[driver e]\naddress = sim\nram_check = no\n"
                             "[device lasers]\ndriver = e\nsocket = 2\nmodel = A2051\n"
                             "[device eye]\n" AT_SOCKET_2
                             "model = A2051\nsource = lasers\nspots = 900 900 2000 900\n"
                             "[instrument b]\ntype = bcam\n" AT_SOCKET_2 "period = manual\n"
                             "source_driver = e\nsource_socket = 2\n"
                             "[fault]\nkind = frozen-ram\ndriver = e\n"
                             "[fault later]\nkind = frozen-ram\ndriver = d\nstart = 5s\n");
    assert_int_equal(operate(&running, acquiring(&running, "b")), RESULT_DONE);
    run_for(&running, 5 * SECOND);
    assert_int_equal(operate(&running, acquiring(&running, "b")), RESULT_NOT_GOOD);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_alarm_inside_its_hysteresis_outlasts_a_fault_and_a_reload),
        cmocka_unit_test(a_periodic_reading_ages_after_a_reload_to_manual),
        cmocka_unit_test(a_periodic_reading_that_begins_after_that_reload_ages_too),
        cmocka_unit_test(a_max_age_in_the_file_lengthens_the_life_of_a_reading),
        cmocka_unit_test(a_longer_period_leaves_no_stale_gap),
        cmocka_unit_test(an_output_is_done_only_if_its_head_answers),
        cmocka_unit_test(without_the_ram_check_long_frames_can_be_read),
        cmocka_unit_test(a_camera_keeps_its_ram_check_when_its_light_has_none),
    };
    return RUN_TESTS(tests);
}
