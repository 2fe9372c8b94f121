/* When instruments measure, how their readings are dated, and what a reload pauses; all on
 * simulated time. */
#include "gateway/base/text.h"
#include "gateway/engine/schedule.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

#define EYE "[device eye]\ndriver = d\nsocket = 5\nmodel = A2048\nspots = 1200 900 2100 1500\n"
#define CAM "[instrument cam]\ntype = bcam\ndriver = d\nsocket = 5\n"
#define FLOW                                                                                  \
    "[driver far]\naddress = sim\n[device pipe]\ndriver = far\nsocket = 1\nmodel = A2053\n"   \
    "values = 18\nheating = 15\n[instrument flow]\ntype = flowmeter\ndriver = far\nsocket = " \
    "1\nelement = 1\n"

static void a_period_keeps_its_phase_unless_a_whole_one_was_missed(void **state)
{
    struct schedule schedule = {.due = 100};
    schedule_begin(&schedule, 10, 103);
    assert_int_equal(schedule_next(&schedule, 10, 104), 110);
    schedule_begin(&schedule, 10, 105); /* a request */
    assert_int_equal(schedule_next(&schedule, 10, 106), 110);
    schedule_begin(&schedule, 10, 127);
    assert_int_equal(schedule_next(&schedule, 10, 128), 137);
}

static void two_that_break_together_do_not_rest_in_step(void **state)
{
    struct schedule bad = {.seed = 0}, innocent = {.seed = 1};
    unsigned innocent_first = 0;
    for (nanos now = 0; now < 100 * SECOND; now += 5 * SECOND) {
        schedule_failed(&bad, now);
        schedule_failed(&innocent, now);
        innocent_first += schedule_next(&innocent, 1, now) < schedule_next(&bad, 1, now);
    }
    assert_in_range(innocent_first, 4, 14);
}

static void an_hour_has_its_readings_and_no_drift(void **state)
{
    struct running running = running_start(DRIVER "hold = always\n" HEAD RTD "period = 1min\n");
    run_for(&running, 90 * SECOND);
    nanos second = channel_named(&running, "rtd.1")->measured;
    run_for(&running, 3600 * SECOND);
    assert_int_equal(channel_named(&running, "rtd.1")->readings, 62);
    assert_near(to_seconds(channel_named(&running, "rtd.1")->measured - second), 3600, 0.02);
    running_stop(&running);
}

static void a_picture_is_dated_by_its_exposure(void **state)
{
    struct running running =
        running_start(DRIVER "link_rate = 12000\n" EYE CAM "period = manual\n");
    assert_int_equal(operate(&running, acquiring(&running, "cam")), RESULT_DONE);
    const struct channel *x = channel_named(&running, "cam.1.x");
    assert_near(to_seconds(channel_age(x, clock_now())), 7.1, 0.2);
    assert_near((double)engine_instrument(running.engine, 0).image->unix_time, (double)x->unix_time,
                1e6);
    running_stop(&running);
}

static void a_picture_that_comes_too_late_is_never_good(void **state)
{
    struct running running =
        running_start(DRIVER "link_rate = 12000\n" EYE CAM "period = 0\nmax_age = 3s\n");
    for (nanos end = clock_now() + 30 * SECOND; clock_now() < end; loop_turn(running.loop))
        assert_int_not_equal(quality_of(&running, "cam.1.x"), QUALITY_GOOD);
    assert_int_equal(quality_of(&running, "cam.1.x"), QUALITY_STALE);
    assert_in_range(channel_named(&running, "cam.1.x")->readings, 3, 4);
    running_stop(&running);
}

static void a_retaken_picture_is_dated_by_the_last_exposure(void **state)
{
    struct running running = running_start(DRIVER "link_rate = 160000\n" EYE "brightness = 5\n" CAM
                                                  "period = manual\nadjust_flash = yes\n");
    nanos asked = clock_now();
    assert_int_equal(operate(&running, acquiring(&running, "cam")), RESULT_DONE);
    assert_true(clock_now() - asked > SECOND);
    assert_true(channel_age(channel_named(&running, "cam.1.x"), clock_now()) < 700 * MILLISECOND);
    running_stop(&running);
}

static void a_spoilt_measurement_is_not_good_and_is_soon_made_again(void **state)
{
    struct running running = running_start(
        "[fault]\ndriver = d\nkind = reset\nstart = 30ms\nduration = 1ms\n" DRIVER HEAD RTD
        "period = 1h\n");
    while (!channel_named(&running, "rtd.1")->readings)
        loop_turn(running.loop);
    assert_int_equal(quality_of(&running, "rtd.1"), QUALITY_NO_DEVICE);
    assert_string_not_equal(engine_instrument(running.engine, 0).cause, "");
    run_for(&running, 5 * SECOND);
    assert_int_equal(quality_of(&running, "rtd.1"), QUALITY_GOOD);
    assert_int_equal(channel_named(&running, "rtd.1")->readings, 2);
    running_stop(&running);
}

static void expect_no_stale_reading(const char *text, uint32_t rounds)
{
    struct running running = running_start(text);
    const struct config *config = engine_config(running.engine);
    while (engine_channel(running.engine, config->channel_span - 1)->readings < rounds)
        run_for(&running, SECOND);
    assert_int_equal(counted(&running, "engine", "stale_readings"), 0);
    running_stop(&running);
}

/* Each camera is lit from the next relay, so that they all wait for each other. */
static void cameras_lit_from_other_relays_stay_good(void **state)
{
    enum { RELAYS = 12, CAMERAS = 48 };
    static char text[20000];
    for (unsigned i = 0; i < RELAYS; i++)
        text_append(text, sizeof text, "[driver d%u]\naddress = sim\nlink_rate = 160000\n", i);
    for (unsigned i = 0; i < CAMERAS; i++) {
        unsigned own = i % RELAYS, next = (i + 1) % RELAYS, socket = i / RELAYS + 1;
        text_append(text, sizeof text,
                    "[device eye%u]\ndriver = d%u\nsocket = %u\nmodel = A2048\nsource = lamp%u\n"
                    "spots = 1200 900 2100 1500\n[device lamp%u]\ndriver = d%u\nsocket = %u\nmodel "
                    "= A2048\n",
                    i, own, socket, i, i, next, socket + 4);
        text_append(
            text, sizeof text,
            "[instrument cam%u]\ntype = bcam\ndriver = d%u\nsocket = %u\nsource_driver = d%u\n"
            "source_socket = %u\nbounds = 100 70 240 170\n",
            i, own, socket, next, socket + 4);
    }
    expect_no_stale_reading(text, 2);
}

static void retakes_after_open_sensors_stay_good(void **state)
{
    char text[2000] = DRIVER "link_rate = 160000\n";
    for (unsigned socket = 1; socket <= 6; socket++) {
        text_append(
            text, sizeof text,
            "[device h%u]\ndriver = d\nsocket = %u\nmodel = A2053\ndrift = slow\nvalues = open 20\n"
            "[instrument t%u]\ntype = thermometer\ndriver = d\nsocket = %u\nelements = 1 2\nperiod "
            "= 0\n",
            socket, socket, socket, socket);
        expect_no_stale_reading(text, 8);
    }
}

static void a_cycle_beside_busy_instruments_stays_good(void **state)
{
    expect_no_stale_reading(
        DRIVER HEAD
        "[instrument busy]\ntype = gauge\ndriver = d\nsocket = 4\n"
        "elements = 1 2\nperiod = 0\n" RTD "[instrument last]\ntype = diagnostic\n"
        "driver = d\n[cycle c]\nperiod = 0\nsteps = rtd rtd rtd rtd rtd rtd rtd rtd last\n",
        4);
}

static void a_reload_pauses_only_the_relay_that_changes(void **state)
{
    struct running running = running_start(FLOW "period = manual\n" DRIVER HEAD RTD "period = 0\n");
    struct operation flow = acquiring(&running, "flow");
    caller_start(running.caller, &flow, NULL);
    run_for(&running, 2500 * MILLISECOND);
    assert_true(running_reload(&running, FLOW "period = manual\nalarm_high = 9\n" DRIVER
                                              "max_job = 5s\n" HEAD RTD) < 300 * MILLISECOND);
    assert_int_equal(await_result(&running), RESULT_DONE);
    assert_int_equal(channel_named(&running, "flow.rate")->readings, 1);
    assert_int_equal(counted(&running, "relay", "broken_steps"), 0);
    assert_int_equal(quality_of(&running, "rtd.1"), QUALITY_GOOD);
    running_stop(&running);
}

static void a_changed_instrument_never_takes_the_old_ones_step(void **state)
{
    struct running running = running_start(DRIVER HEAD RTD "period = manual\n");
    struct operation rtd = acquiring(&running, "rtd");
    caller_start(running.caller, &rtd, NULL);
    run_for(&running, 30 * MILLISECOND);
    assert_int_equal(running_reload(&running,
                                    DRIVER HEAD "[instrument rtd]\ntype = thermometer\ndriver = d\n"
                                                "socket = 4\nelements = 2 1\nperiod = manual\n"),
                     0);
    assert_int_equal(await_result(&running), RESULT_DONE);
    assert_near(channel_named(&running, "rtd.2")->value, 21.5, 0.02);
    assert_int_equal(channel_named(&running, "rtd.2")->readings, 1);
    running_stop(&running);
}

static void a_request_for_what_a_reload_removes_is_told(void **state)
{
    struct running running = running_start(DRIVER HEAD RTD "period = manual\n" EYE CAM);
    struct operation cam = acquiring(&running, "cam");
    caller_start(running.caller, &cam, NULL);
    run_for(&running, 10 * MILLISECOND);
    running_reload(&running, DRIVER HEAD RTD "period = manual\n" EYE);
    assert_int_equal(await_result(&running), RESULT_BUSY);
    assert_int_equal(operate(&running, acquiring(&running, "rtd")), RESULT_DONE);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_period_keeps_its_phase_unless_a_whole_one_was_missed),
        cmocka_unit_test(two_that_break_together_do_not_rest_in_step),
        cmocka_unit_test(an_hour_has_its_readings_and_no_drift),
        cmocka_unit_test(a_picture_is_dated_by_its_exposure),
        cmocka_unit_test(a_picture_that_comes_too_late_is_never_good),
        cmocka_unit_test(a_retaken_picture_is_dated_by_the_last_exposure),
        cmocka_unit_test(a_spoilt_measurement_is_not_good_and_is_soon_made_again),
        cmocka_unit_test(cameras_lit_from_other_relays_stay_good),
        cmocka_unit_test(retakes_after_open_sensors_stay_good),
        cmocka_unit_test(a_cycle_beside_busy_instruments_stays_good),
        cmocka_unit_test(a_reload_pauses_only_the_relay_that_changes),
        cmocka_unit_test(a_changed_instrument_never_takes_the_old_ones_step),
        cmocka_unit_test(a_request_for_what_a_reload_removes_is_told),
    };
    return RUN_TESTS(tests);
}
