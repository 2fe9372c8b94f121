/* Relays and their drivers, under the whole engine, in simulated time. */
#include <math.h>
#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

/* Two drivers in one crate, and two in another. */
#define CRATES                                                            \
    "[driver d]\naddress = sim:a\nbase = 0x80000\nlink_rate = 340000\n"   \
    "[driver beside]\naddress = sim:a\nbase = 0x100000\n"                 \
    "[driver far]\naddress = sim:b\nbase = 0x80000\nlink_rate = 340000\n" \
    "[driver far_beside]\naddress = sim:b\nbase = 0x100000\n"

/* In each crate, a camera whose pictures each fill the link for more than a second. */
#define HOGS                                                                                      \
    "[device hog]\ndriver = beside\nsocket = 1\nmodel = camera\nsensor = ICX424\n"                \
    "[device far_hog]\ndriver = far_beside\nsocket = 1\nmodel = camera\nsensor = ICX424\n"        \
    "[instrument hog]\ndriver = beside\nsocket = 1\ntype = camera\nsensor = ICX424\nperiod = 0\n" \
    "[instrument far_hog]\ndriver = far_beside\nsocket = 1\ntype = camera\nsensor = ICX424\n"     \
    "period = 0\n"

/* Of the instrument x. */
static double reading_of(const char *text, const char *channel, nanos after)
{
    struct running running = running_start(text);
    run_for(&running, after);
    assert_int_equal(operate(&running, acquiring(&running, "x")), RESULT_DONE);
    assert_int_equal(counted(&running, "relay", "late_steps"), 0);
    double value = channel_named(&running, channel)->value;
    running_stop(&running);
    return value;
}

static void assert_same_beside_hogs(const char *sections, const char *channel, double tolerance)
{
    char quiet[2000], busy[2000];
    double alone = reading_of(text_format(quiet, sizeof quiet, CRATES "%s", sections), channel, 0);
    text_format(busy, sizeof busy, CRATES HOGS "%s", sections);
    for (nanos after = 0; after < 1200 * MILLISECOND; after += 370 * MILLISECOND)
        assert_near(reading_of(busy, channel, after), alone, tolerance);
}

/* Ambient light adds a count every 2 ms. */
static void an_exposure_keeps_its_length_in_a_busy_crate(void **state)
{
    assert_same_beside_hogs("[device eye]\ndriver = d\nsocket = 1\nmodel = A2056\nambient = 500\n"
                            "[instrument x]\ndriver = d\nsocket = 1\ntype = camera\nexposure = "
                            "200ms\nperiod = manual\n",
                            "x.mean", 1);
}

static void so_does_one_that_is_lit_from_another_busy_crate(void **state)
{
    assert_same_beside_hogs(
        "[device lamp]\ndriver = far\nsocket = 2\nmodel = A2048\n"
        "[device eye]\ndriver = d\nsocket = 1\nmodel = A2048\nambient = 500\nsource = lamp\n"
        "spots = 1205 905 2105 1505\n"
        "[instrument x]\ndriver = d\nsocket = 1\ntype = bcam\nperiod = manual\n"
        "source_driver = far\nsource_socket = 2\n",
        "x.1.peak", 1);
}

static void a_heating_keeps_its_length_in_a_busy_crate(void **state)
{
    assert_same_beside_hogs(
        "[device head]\ndriver = d\nsocket = 1\nmodel = A2053\nvalues = 17\n"
        "[instrument x]\ndriver = d\nsocket = 1\ntype = flowmeter\nelement = 1\nperiod = manual\n",
        "x.rise", 0.02);
}

static void a_stop_breaks_off_a_long_exposure(void **state)
{
    struct running running = running_start(
        DRIVER "[device eye]\ndriver = d\nsocket = 1\nmodel = A2056\n"
               "[instrument x]\ndriver = d\nsocket = 1\ntype = camera\nexposure = 10s\n");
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
    struct running running = running_start(
        "[driver d]\naddress = sim\nhold = always\n"
        "[fault]\ndriver = d\nkind = reset\nstart = 1400ms\n"
        "[device a]\ndriver = d\nsocket = 1\nmodel = A2048\nspots = 1005 905 2005 1505\n"
        "[device b]\ndriver = d\nsocket = 2\nmodel = A2048\nspots = 1305+ramp(10 0) 905 2305 1505\n"
        "[instrument a]\ndriver = d\nsocket = 1\ntype = bcam\nperiod = 500ms\n"
        "[instrument b]\ndriver = d\nsocket = 2\ntype = bcam\nperiod = 500ms\n");
    run_for(&running, 4400 * MILLISECOND);
    assert_near(channel_named(&running, "a.1.x")->value, 1005, 0.5);
    assert_near(channel_named(&running, "b.1.x")->value, 1346, 2);
    running_stop(&running);
}

static void long_ram_reads_leave_the_rest_of_a_crate_fresh(void **state)
{
    struct running running = running_start(
        CRATES "[device head]\ndriver = beside\nsocket = 1\nmodel = A2053\nvalues = 20 21 22 23\n"
               "[instrument t]\ndriver = beside\nsocket = 1\ntype = thermometer\nperiod = 100ms\n");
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
static const char warming_heads[] =
    "[driver d]\naddress = sim:a\nbase = 0x80000\nhold = always\npower = on\n"
    "[driver e]\naddress = sim:a\nbase = 0x100000\n"
    "[device t]\ndriver = d\nsocket = 1\nmodel = A2053\nvalues = 15+ramp(0.002 5000)\n"
    "[device u]\ndriver = e\nsocket = 1\nmodel = A2053\nvalues = 17+ramp(0.002 5000)\n"
    "[instrument t]\ndriver = d\nsocket = 1\ntype = thermometer\nelements = 1\nperiod = 1min\n"
    "[instrument u]\ndriver = e\nsocket = 1\ntype = thermometer\nelements = 1\nperiod = 1min\n";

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
    struct running running = running_start(warming_heads);
    const struct config *config = engine_config(running.engine);
    const char *asked = getenv("DAYS");
    nanos epoch = clock_now(), days = asked ? strtol(asked, NULL, 10) : 2;
    uint32_t seed = 7;
    unsigned faults = 0;
    for (; clock_now() < epoch + days * 86400 * SECOND; faults++) {
        enum fault_kind kind =
            FAULT_SILENT + next_random(&seed) % (FAULT_FROZEN_RAM + 1 - FAULT_SILENT);
        nanos duration = (nanos)(100 * pow(600, next_random(&seed) % 1000 / 1000.0)) * MILLISECOND;
        simulation_inject_fault(engine_simulation(running.engine),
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
        cmocka_unit_test(a_stop_breaks_off_a_long_exposure),
        cmocka_unit_test(two_cameras_never_share_a_picture_after_a_reset),
        cmocka_unit_test(long_ram_reads_leave_the_rest_of_a_crate_fresh),
        cmocka_unit_test(days_of_faults_give_no_wrong_value_and_always_end),
    };
    return RUN_TESTS(tests);
}
