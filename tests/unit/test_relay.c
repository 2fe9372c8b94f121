/* Relays and their drivers, under the whole engine, in simulated time. */
#include <math.h>
#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

#define IN_CRATE(name, crate, base) \
    "[driver " name "]\naddress = sim:" crate "\nbase = " base "\nlink_rate = 340000\n"
#define AT(driver, socket) "driver = " driver "\nsocket = " socket "\n"

/* A camera whose pictures each fill its crate's link for more than a second. */
#define HOG(name, crate)                                       \
    IN_CRATE(name, crate, "0xf00000")                          \
    "[device " name "]\nmodel = camera\nsensor = ICX424\n" AT( \
        name, "1") "[instrument " name                         \
                   "]\ntype = camera\nsensor = ICX424\nperiod = 0\n" AT(name, "1")

static void assert_always_reads(const char *text, const char *instrument, const char *channel,
                                double value, double tolerance)
{
    struct running running = running_start(text);
    for (int i = 0; i < 4; i++) {
        run_for(&running, 370 * MILLISECOND);
        assert_int_equal(operate(&running, acquiring(&running, instrument)), RESULT_DONE);
        assert_near(channel_named(&running, channel)->value, value, tolerance);
        clock_advance(100 * SECOND); /* for a heated sensor to cool */
    }
    assert_int_equal(counted(&running, "relay", "late_steps"), 0);
    running_stop(&running);
}

/* Ambient light adds 500 counts a second to a background of 40. */
static void an_exposure_keeps_its_length_in_a_busy_crate(void **state)
{
    assert_always_reads(
        IN_CRATE("d", "a", "0x80000")
            HOG("hog", "a") "[device eye]\nmodel = A2056\nambient = 500\n" AT(
                "d",
                "1") "[instrument c]\ntype = camera\nexposure = 200ms\nperiod = manual\n" AT("d",
                                                                                             "1"),
        "c", "c.mean", 140, 3);
}

static void so_does_one_that_is_lit_from_another_busy_crate(void **state)
{
    assert_always_reads(
        IN_CRATE("d", "a", "0x80000") IN_CRATE("far", "b", "0x80000") HOG("hog", "a")
            HOG("far_hog", "b") "[device lamp]\nmodel = A2048\n" AT(
                "far", "2") "[device eye]\nmodel = A2048\nambient = 500\nsource = lamp\nspots = "
                            "1205 905 2105 1505\n" AT("d",
                                                      "1") "[instrument b]\ntype = bcam\nperiod = "
                                                           "manual\nsource_driver = "
                                                           "far\nsource_socket = 2\n" AT("d", "1"),
        "b", "b.1.peak", 183, 5);
}

static void a_heating_keeps_its_length_in_a_busy_crate(void **state)
{
#define FLOWMETER                                  \
    IN_CRATE("d", "a", "0x80000")                  \
    "[device h]\nmodel = A2053\nvalues = 17\n" AT( \
        "d", "1") "[instrument f]\ntype = flowmeter\nelement = 1\nperiod = manual\n" AT("d", "1")
    struct running alone = running_start(FLOWMETER);
    assert_int_equal(operate(&alone, acquiring(&alone, "f")), RESULT_DONE);
    double rise = channel_named(&alone, "f.rise")->value;
    running_stop(&alone);
    struct running beside = running_start(FLOWMETER HOG("hog", "a"));
    assert_int_equal(operate(&beside, acquiring(&beside, "f")), RESULT_DONE);
    assert_near(channel_named(&beside, "f.rise")->value, rise, 0.02);
    running_stop(&beside);
}

static void a_stop_breaks_off_a_long_exposure_and_puts_the_camera_to_sleep(void **state)
{
    struct running running =
        running_start("[driver d]\naddress = sim\n[device eye]\nmodel = A2056\n" AT(
            "d", "1") "[instrument c]\ntype = camera\nexposure = 10s\n" AT("d", "1"));
    run_for(&running, SECOND);
    assert_int_not_equal(simulation_device_word(engine_simulation(running.engine), 0), 0);
    nanos asked = clock_now();
    caller_free(running.caller);
    engine_stop(running.engine);
    assert_in_range(clock_now() - asked, 0, 200 * MILLISECOND);
    loop_free(running.loop);
}

static void two_cameras_never_share_a_picture_after_a_reset(void **state)
{
#define BCAM(name, socket, spots)                      \
    "[device " name "]\nmodel = A2048\nspots = " spots \
    "\n" AT("d", socket) "[instrument " name "]\ntype = bcam\nperiod = 500ms\n" AT("d", socket)
    struct running running = running_start(
        "[driver d]\naddress = sim\nhold = always\n" BCAM("a", "1", "1005 905 2005 1505") BCAM(
            "b", "2",
            "1305+ramp(10 0) 905 2305 1505") "[fault]\ndriver = d\nkind = reset\nstart = 1400ms\n");
    run_for(&running, 4400 * MILLISECOND);
    assert_near(channel_named(&running, "a.1.x")->value, 1005, 0.5);
    assert_near(channel_named(&running, "b.1.x")->value, 1346, 2);
    running_stop(&running);
}

static void long_ram_reads_leave_the_rest_of_a_crate_fresh(void **state)
{
    struct running running = running_start(
        IN_CRATE("d", "a", "0x80000")
            IN_CRATE("e", "a", "0x100000") "[device h]\nmodel = A2053\nvalues = 20 21 22 23\n" AT(
                "e", "1") "[instrument t]\ntype = thermometer\nperiod = 100ms\n" AT("e", "1"));
    nanos began = clock_now();
    for (int i = 0; i < 3; i++) {
        struct operation read = {.kind = OPERATION_READ_RAM, .count = OPERATION_MAX_RESULT};
        size_t length;
        assert_int_equal(operate(&running, read), RESULT_DONE);
        caller_result(running.caller, &length);
        assert_int_equal(length, OPERATION_MAX_RESULT);
    }
    assert_int_equal(counted(&running, "engine", "stale_readings"), 0);
    assert_in_range(clock_now() - began, 9 * SECOND, 25 * SECOND);
    running_stop(&running);
}

/* Each head warms steadily, so a good value gives away when it was measured, and by which head. */
#define WARMING(name, driver, start)                                                          \
    "[device " name "]\nmodel = A2053\ndrift = no\nvalues = " start "+ramp(0.002 5000)\n" AT( \
        driver, "1") "[instrument " name                                                      \
                     "]\ntype = thermometer\nelements = 1\nperiod = 1min\n" AT(driver, "1")

static void assert_true_if_good(const struct running *running, const char *name, double start,
                                nanos epoch)
{
    const struct channel *channel = channel_named(running, name);
    double seconds = fmod(to_seconds(channel->measured - epoch), 5000);
    if (channel_is_good(channel) && seconds < 4990)
        assert_near(channel->value, start + 0.002 * seconds, 0.02);
}

/* DAYS=30 makes it the long run. */
static void days_of_faults_give_no_wrong_value_and_always_end(void **state)
{
    struct running running =
        running_start("[driver d]\naddress = sim:a\nbase = 0x80000\nhold = always\npower = on\n"
                      "[driver e]\naddress = sim:a\nbase = 0x100000\n" WARMING("t", "d", "15")
                          WARMING("u", "e", "17"));
    const struct config *config = engine_config(running.engine);
    nanos epoch = clock_now(), days = getenv("DAYS") ? strtol(getenv("DAYS"), NULL, 10) : 2;
    uint32_t seed = 7;
    unsigned faults = 0;
    for (; clock_now() < epoch + days * 86400 * SECOND; faults++) {
        enum fault_kind kind =
            FAULT_SILENT + next_random(&seed) % (FAULT_FROZEN_RAM + 1 - FAULT_SILENT);
        nanos duration = (nanos)(100 * pow(600, next_random(&seed) % 1000 / 1000.0)) * MILLISECOND;
        simulation_strike(engine_simulation(running.engine),
                          config->drivers[next_random(&seed) % 2], kind, duration,
                          next_random(&seed) % 700);
        for (int look = 0; look < 30; look++) {
            run_for(&running, 10 * SECOND);
            assert_true_if_good(&running, "t.1", 15, epoch);
            assert_true_if_good(&running, "u.1", 17, epoch);
        }
        assert_int_equal(quality_of(&running, "t.1"), QUALITY_GOOD);
        assert_int_equal(quality_of(&running, "u.1"), QUALITY_GOOD);
    }
    print_message("%u faults\n", faults);
    assert_in_range(counted(&running, "relay", "unproven_steps"), faults / 20, 2 * faults);
    assert_in_range(counted(&running, "relay", "link_failures"), faults / 20, 100 * faults);
    running_stop(&running);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_exposure_keeps_its_length_in_a_busy_crate),
        cmocka_unit_test(so_does_one_that_is_lit_from_another_busy_crate),
        cmocka_unit_test(a_heating_keeps_its_length_in_a_busy_crate),
        cmocka_unit_test(a_stop_breaks_off_a_long_exposure_and_puts_the_camera_to_sleep),
        cmocka_unit_test(two_cameras_never_share_a_picture_after_a_reset),
        cmocka_unit_test(long_ram_reads_leave_the_rest_of_a_crate_fresh),
        cmocka_unit_test(days_of_faults_give_no_wrong_value_and_always_end),
    };
    return RUN_TESTS(tests);
}
