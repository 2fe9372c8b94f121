/* Short periods are kept beside slow work, nothing starves, and the forecast of lateness holds; all
 * on simulated time. */
#include <stdlib.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

enum { MAX_WATCHED = 128 };
static char text[100000];
static unsigned placed[MAX_DRIVERS], instrument_count;

#define ADD(...) text_append(text, sizeof text, __VA_ARGS__)

static void begin_site(void)
{
    *text = '\0';
    memset(placed, 0, sizeof placed);
    instrument_count = 0;
}

/* Driver `number` is on its own, or in the crate. */
static void add_driver(unsigned number, bool in_crate)
{
    if (in_crate)
        ADD("[driver d%u]\naddress = sim:crate\nbase = 0x%X\nlink_rate = 340000\n", number,
            (number + 1) << 19);
    else
        ADD("[driver d%u]\naddress = sim\nlink_rate = 160000\n", number);
}

struct port {
    unsigned driver, socket, branch;
};

static struct port add_device(const char *name, unsigned driver, const char *model)
{
    struct port port = {driver, placed[driver] % 8 + 1, placed[driver] / 8 + 1};
    placed[driver]++;
    ADD("[device %s%u]\ndriver = d%u\nsocket = %u\nbranch = %u\nmodel = %s\n", name,
        instrument_count, driver, port.socket, port.branch, model);
    return port;
}

/* A step of a cycle has no `period`. */
static void add_instrument(const char *type, struct port port, const char *period)
{
    ADD("[instrument i%u]\ntype = %s\ndriver = d%u\nsocket = %u\nbranch = %u\n", instrument_count++,
        type, port.driver, port.socket, port.branch);
    if (period)
        ADD("period = %s\n", period);
}

static void add_thermometer(unsigned driver, const char *period)
{
    struct port port = add_device("head", driver, "A2053");
    ADD("drift = no\nvalues = 20 21.5\n");
    add_instrument("thermometer", port, period);
    ADD("elements = 1 2\n");
}

/* A `dim` one takes several pictures at first, which the forecast does not know. */
static void add_camera(unsigned driver, unsigned light_driver, const char *period, bool dim)
{
    struct port lamp = add_device("lamp", light_driver, "A2048");
    struct port port = add_device("eye", driver, "A2048");
    ADD("source = lamp%u\nspots = 1200 900 2100 1500\n%s", instrument_count,
        dim ? "brightness = 5\n" : "");
    add_instrument("bcam", port, period);
    ADD("source_driver = d%u\nsource_socket = %u\nsource_branch = %u\ntrack = no\n"
        "adjust_flash = %s\n",
        lamp.driver, lamp.socket, lamp.branch, dim ? "yes" : "no");
}

struct watched {
    uint64_t readings;
    nanos last, longest_gap;
};

/* Notes the longest time from one measurement to the next, or to the end. Nothing may turn stale.
 */
static void watch(struct running *running, nanos time, struct watched *all)
{
    const struct config *config = engine_config(running->engine);
    assert_true(instrument_count <= MAX_WATCHED);
    for (uint32_t i = 0; i < instrument_count; i++)
        all[i] = (struct watched){.last = clock_now()};
    for (nanos end = clock_now() + time; clock_now() < end;) {
        run_for(running, 20 * MILLISECOND);
        for (uint32_t i = 0; i < instrument_count; i++) {
            const struct channel *channel =
                engine_channel(running->engine, config->instruments[i]->channels[0].number);
            if (status_quality(channel->status) == QUALITY_STALE)
                fail_msg("i%u is stale", i);
            if (channel->readings == all[i].readings)
                continue;
            all[i] = (struct watched){channel->readings, channel->measured,
                                      MAX(all[i].longest_gap, channel->measured - all[i].last)};
        }
    }
}

/* The first instrument has a period of 1 s. Every other must be read `rounds` times. */
static void expect_a_kept_period(nanos time, uint64_t rounds)
{
    struct watched all[MAX_WATCHED] = {0};
    struct running running = running_start(text);
    assert_true(channel_named(&running, "i0.1")->config->max_age <= 8 * SECOND);
    watch(&running, time, all);
    assert_in_range(all[0].longest_gap, SECOND, 2 * SECOND);
    assert_in_range(all[0].readings, time / SECOND - 2, time / SECOND + 1);
    for (unsigned i = 1; i < instrument_count; i++)
        assert_true(all[i].readings >= rounds);
    running_stop(&running);
}

static void one_driver_with_cameras(unsigned count, const char *period, bool dim)
{
    begin_site();
    add_driver(0, false);
    add_thermometer(0, "1s");
    for (unsigned i = 0; i < count; i++)
        add_camera(0, 0, period, dim);
}

static void a_thermometer_keeps_its_period_beside_50_cameras(void **state)
{
    one_driver_with_cameras(50, "60s", false);
    expect_a_kept_period(100 * SECOND, 2);
}

static void it_does_so_in_overload_too(void **state)
{
    one_driver_with_cameras(12, "2s", false);
    expect_a_kept_period(30 * SECOND, 3);
}

static void and_when_retakes_make_an_overload_that_was_not_forecast(void **state)
{
    one_driver_with_cameras(12, "9s", true);
    expect_a_kept_period(40 * SECOND, 2);
}

static void and_in_a_crate_whose_link_is_full_of_pictures(void **state)
{
    begin_site();
    for (unsigned driver = 0; driver < 12; driver++)
        add_driver(driver, true);
    add_thermometer(0, "1s");
    for (unsigned i = 0; i < 24; i++)
        add_camera(i % 12, i % 12, "0", false);
    expect_a_kept_period(25 * SECOND, 2);
}

static void a_long_period_does_not_starve_behind_short_ones(void **state)
{
    for (unsigned in_crate = 0; in_crate < 2; in_crate++) {
        struct watched all[MAX_WATCHED] = {0};
        begin_site();
        for (unsigned driver = 0; driver < 5; driver++)
            add_driver(driver, in_crate);
        add_thermometer(in_crate ? 4 : 0, "1h");
        add_thermometer(in_crate ? 4 : 0, "0");
        for (unsigned i = 0; i < 4; i++)
            add_camera(in_crate ? i : 0, in_crate ? i : 0, "100ms", false);
        struct running running = running_start(text);
        const struct instrument_config *slow = engine_config(running.engine)->instruments[0];
        assert_true(slow->lateness < 30 * SECOND);
        watch(&running, slow->lateness + 10 * SECOND, all);
        assert_int_equal(all[0].readings, 1);
        assert_true(all[1].readings >= 1);
        running_stop(&running);
    }
}

static double thermometers_a_second(unsigned drivers, const char *elements)
{
    begin_site();
    for (unsigned driver = 0; driver < drivers; driver++) {
        add_driver(driver, true);
        struct port port = add_device("head", driver, "A2053");
        ADD("values = 20 21 22 23 24 25\n");
        add_instrument("thermometer", port, "0");
        ADD("elements = %s\n", elements);
    }
    struct running running = running_start(text);
    run_for(&running, 2 * SECOND);
    uint64_t before = counted(&running, "engine", "acquisitions");
    run_for(&running, 10 * SECOND);
    double rate = (double)(counted(&running, "engine", "acquisitions") - before) / 10;
    running_stop(&running);
    return rate;
}

static void the_drivers_of_a_crate_sample_side_by_side(void **state)
{
    assert_true(thermometers_a_second(20, "1 2 3 4 5 6") >= 190.0 / 5);
    assert_true(thermometers_a_second(20, "1 2 3 4") >= 4.5 * thermometers_a_second(1, "1 2 3 4"));
}

static size_t warnings_with(const char *period)
{
    struct diag diag;
    begin_site();
    add_driver(0, false);
    add_thermometer(0, period);
    add_camera(0, 0, "60s", false);
    config_release(must(parse_with(instrument_types, text, &diag)));
    size_t warnings = diag.count;
    diag_clear(&diag);
    return warnings;
}

static void a_period_shorter_than_another_s_step_is_warned_of(void **state)
{
    assert_int_equal(warnings_with("1s"), 0);
    assert_int_equal(warnings_with("300ms"), 1);
}

static unsigned draw(uint32_t *seed, unsigned count)
{
    return (next_random(seed) >> 8) % count;
}

static void draw_site(uint32_t seed)
{
    static const char *const short_periods[] = {"300ms", "1s", "1s", "2s", "5s", "20s", "0"};
    static const char *const long_periods[] = {"2s", "5s", "10s", "10s", "20s", "20s", "0"};
    unsigned drivers = 1 + draw(&seed, 6), in_crate = draw(&seed, drivers + 1);
    unsigned count = 3 + draw(&seed, 14), steps = draw(&seed, 2) * draw(&seed, count);
    bool linked = draw(&seed, 2);
    begin_site();
    for (unsigned driver = 0; driver < drivers; driver++)
        add_driver(driver, driver < in_crate);
    for (unsigned i = 0; i < count; i++) {
        unsigned driver = draw(&seed, drivers), period = draw(&seed, ARRAY_LEN(long_periods));
        if (draw(&seed, 2))
            add_thermometer(driver, i < steps ? NULL : short_periods[period]);
        else
            add_camera(driver, linked ? draw(&seed, drivers) : driver,
                       i < steps ? NULL : long_periods[period], false);
    }
    if (steps)
        ADD("[cycle c]\noverlap = %s\nperiod = %s\nsteps =", seed & 1 ? "yes" : "no",
            long_periods[draw(&seed, ARRAY_LEN(long_periods))]);
    for (unsigned i = 0; i < steps; i++)
        ADD(" i%u", i);
    ADD("\n");
}

static void expect_the_forecast_to_hold(uint32_t seed)
{
    struct watched all[MAX_WATCHED] = {0};
    draw_site(seed * 2654435761u);
    struct running running = running_start(text);
    const struct config *config = engine_config(running.engine);
    watch(&running, 30 * SECOND, all);
    for (uint32_t i = 0; i < instrument_count; i++) {
        const struct instrument_config *each = config->instruments[i];
        /* A period of 0 counts from the end of the last measurement. */
        nanos allowed = each->in_a_cycle ? each->channels[0].max_age
                                         : MAX(each->period, each->duration) + each->lateness;
        nanos unread = clock_now() - all[i].last - each->duration - each->lateness;
        if (MAX(all[i].longest_gap, unread) > allowed)
            fail_msg(
                "seed %u: i%u, with a period of %g s, has a gap of %g s, where %g s is allowed",
                seed, i, to_seconds(each->period), to_seconds(MAX(all[i].longest_gap, unread)),
                to_seconds(allowed));
    }
    running_stop(&running);
}

/* LATENESS_SEED and LATENESS_SITES choose other sites, or more of them. */
static void no_instrument_of_a_random_site_is_later_than_forecast(void **state)
{
    const char *first = getenv("LATENESS_SEED"), *sites = getenv("LATENESS_SITES");
    uint32_t seed = first ? (uint32_t)strtoul(first, NULL, 10) : 1;
    for (unsigned long left = sites ? strtoul(sites, NULL, 10) : 16; left; left--)
        expect_the_forecast_to_hold(seed++);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_thermometer_keeps_its_period_beside_50_cameras),
        cmocka_unit_test(it_does_so_in_overload_too),
        cmocka_unit_test(and_when_retakes_make_an_overload_that_was_not_forecast),
        cmocka_unit_test(and_in_a_crate_whose_link_is_full_of_pictures),
        cmocka_unit_test(a_long_period_does_not_starve_behind_short_ones),
        cmocka_unit_test(the_drivers_of_a_crate_sample_side_by_side),
        cmocka_unit_test(a_period_shorter_than_another_s_step_is_warned_of),
        cmocka_unit_test(no_instrument_of_a_random_site_is_later_than_forecast),
    };
    return RUN_TESTS(tests);
}
