/* Short periods are kept beside slow work, nothing starves, and the forecast of lateness holds; all
 * on simulated time. */
#include <arpa/inet.h>
#include <stdlib.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/lwdaq.h"
#include "tests/unit/running.h"

enum { MAX_WATCHED = 128 };
static char text[100000];
static unsigned placed[MAX_DRIVERS], instrument_count;

/* A LWDAQ client that takes half of a relay's time, in turns of up to 3 s. */
static struct client {
    struct sockaddr_in address;
    enum { AWAY, WAITING, SERVED } state;
    int fd;
    uint32_t seed;
    nanos until, turn;
} clients[8];
static unsigned client_count, client_turns;

#define ADD(...) text_append(text, sizeof text, __VA_ARGS__)

static void begin_site(void)
{
    *text = '\0';
    memset(placed, 0, sizeof placed);
    instrument_count = client_count = client_turns = 0;
}

static unsigned draw(uint32_t *seed, unsigned count)
{
    return (next_random(seed) >> 8) % count;
}

/* For the driver that was added last. */
static void add_client(uint32_t seed)
{
    struct client *client = &clients[client_count++];
    *client = (struct client){.address = {AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)},
                              .fd = socket(AF_INET, SOCK_STREAM, 0),
                              .seed = seed};
    socklen_t size = sizeof client->address;
    assert_int_equal(bind(client->fd, (struct sockaddr *)&client->address, size), 0);
    getsockname(client->fd, (struct sockaddr *)&client->address, &size);
    ADD("listen = 127.0.0.1:%u\n", ntohs(client->address.sin_port));
}

static void play_client(struct client *client)
{
    uint8_t frame[LWDAQ_MAX_REQUEST];
    if (client->state == AWAY && clock_now() >= client->until) {
        client->fd = socket(AF_INET, SOCK_STREAM, 0);
        assert_int_equal(
            connect(client->fd, (struct sockaddr *)&client->address, sizeof client->address), 0);
        size_t length = lwdaq_encode(&(struct lwdaq_request){.id = LWDAQ_VERSION_READ}, frame);
        send(client->fd, frame, length, MSG_NOSIGNAL);
        client->state = WAITING;
    } else if (client->state == WAITING &&
               recv(client->fd, frame, sizeof frame, MSG_DONTWAIT) > 0) {
        client->turn = (draw(&client->seed, 2) ? 2950 : draw(&client->seed, 2950)) * MILLISECOND;
        client->until = clock_now() + client->turn;
        client->state = SERVED;
        client_turns++;
    } else if (client->state == SERVED && clock_now() >= client->until) {
        send(client->fd, &(uint8_t){LWDAQ_CLOSE}, 1, MSG_NOSIGNAL);
        close(client->fd);
        client->until = clock_now() + client->turn;
        client->state = AWAY;
    }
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
        for (unsigned i = 0; i < client_count; i++)
            play_client(&clients[i]);
        for (uint32_t i = 0; i < instrument_count; i++) {
            const struct channel *channel =
                engine_channel(running->engine, config->instruments[i]->channels[0].number);
            if (status_quality(channel->status) == QUALITY_STALE)
                fail_msg("i%u is stale in this site:\n%s", i, text);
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

static void flashes_that_grow_to_their_longest_turn_nothing_stale(void **state)
{
    struct watched all[MAX_WATCHED] = {0};
    begin_site();
    add_driver(0, false);
    add_thermometer(0, "1s");
    for (unsigned i = 0; i < 3; i++) {
        struct port port = add_device("eye", 0, "A2048");
        ADD("spots = 1200 900 2100 1500\nbrightness = 0.001\n");
        add_instrument("bcam", port, "0");
        ADD("adjust_flash = yes\nflash_max = 1s\nsubtract_background = yes\ntrack = no\n");
    }
    struct running running = running_start(text);
    watch(&running, 120 * SECOND, all);
    assert_true(all[0].longest_gap > 5 * SECOND);
    assert_int_equal(quality_of(&running, "i3.1.x"), QUALITY_GOOD);
    running_stop(&running);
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

static size_t warnings_of_site(void)
{
    struct diag diag;
    config_release(must(parse_with(instrument_types, text, &diag)));
    size_t warnings = diag.count;
    diag_clear(&diag);
    return warnings;
}

static size_t warnings_with(const char *period)
{
    begin_site();
    add_driver(0, false);
    add_thermometer(0, period);
    add_camera(0, 0, "60s", false);
    return warnings_of_site();
}

static void a_period_shorter_than_another_s_step_is_warned_of(void **state)
{
    assert_int_equal(warnings_with("1s"), 0);
    assert_int_equal(warnings_with("300ms"), 1);
}

static size_t warnings_with_period_0_beside(unsigned cameras, const char *period)
{
    begin_site();
    add_driver(0, false);
    add_thermometer(0, "0");
    for (unsigned i = 0; i < cameras; i++)
        add_camera(0, 0, period, false);
    return warnings_of_site();
}

static void a_period_of_0_that_waits_long_for_the_time_that_is_left_is_warned_of(void **state)
{
    assert_int_equal(warnings_with_period_0_beside(50, "60s"), 1);
    assert_int_equal(warnings_with_period_0_beside(2, "60s"), 0);
    assert_int_equal(warnings_with_period_0_beside(50, "0"), 0);
}

static void draw_site(uint32_t seed, bool with_clients)
{
    static const char *const short_periods[] = {"300ms", "1s", "1s", "2s", "5s", "20s", "0"};
    static const char *const long_periods[] = {"2s", "5s", "10s", "10s", "20s", "20s", "0"};
    unsigned drivers = 1 + draw(&seed, 6), in_crate = draw(&seed, drivers + 1);
    unsigned count = 3 + draw(&seed, 14), steps = draw(&seed, 2) * draw(&seed, count);
    bool linked = draw(&seed, 2);
    begin_site();
    for (unsigned driver = 0; driver < drivers; driver++) {
        add_driver(driver, driver < in_crate);
        if (with_clients && (driver == 0 || driver >= in_crate))
            add_client(seed + driver);
    }
    /* Each port was held until now, so that no two are the same. */
    for (unsigned i = 0; i < client_count; i++)
        close(clients[i].fd);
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
    draw_site(seed * 2654435761u, false);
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

/* The lateness leaves clients out, but the default max_age does not. */
static void expect_nothing_stale_beside_clients(uint32_t seed)
{
    struct watched all[MAX_WATCHED] = {0};
    draw_site(seed * 2654435761u, true);
    struct running running = running_start(text);
    watch(&running, 45 * SECOND, all);
    assert_true(client_turns >= 3 * client_count);
    for (uint32_t i = 0; i < instrument_count; i++)
        if (clock_now() - all[i].last >
            engine_config(running.engine)->instruments[i]->channels[0].max_age)
            fail_msg("seed %u: i%u starves", seed, i);
    for (unsigned i = 0; i < client_count; i++)
        if (clients[i].state != AWAY)
            close(clients[i].fd);
    running_stop(&running);
}

/* LATENESS_SEED and LATENESS_SITES choose other sites, or more of them. */
static void try_sites(void (*expect)(uint32_t seed), unsigned long usual_count)
{
    const char *first = getenv("LATENESS_SEED"), *sites = getenv("LATENESS_SITES");
    uint32_t seed = first ? (uint32_t)strtoul(first, NULL, 10) : 1;
    for (unsigned long left = sites ? strtoul(sites, NULL, 10) : usual_count; left; left--)
        expect(seed++);
}

static void no_instrument_of_a_random_site_is_later_than_forecast(void **state)
{
    try_sites(expect_the_forecast_to_hold, 16);
}

static void nor_does_one_turn_stale_beside_lwdaq_clients(void **state)
{
    try_sites(expect_nothing_stale_beside_clients, 6);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_thermometer_keeps_its_period_beside_50_cameras),
        cmocka_unit_test(it_does_so_in_overload_too),
        cmocka_unit_test(and_when_retakes_make_an_overload_that_was_not_forecast),
        cmocka_unit_test(and_in_a_crate_whose_link_is_full_of_pictures),
        cmocka_unit_test(a_long_period_does_not_starve_behind_short_ones),
        cmocka_unit_test(flashes_that_grow_to_their_longest_turn_nothing_stale),
        cmocka_unit_test(the_drivers_of_a_crate_sample_side_by_side),
        cmocka_unit_test(a_period_shorter_than_another_s_step_is_warned_of),
        cmocka_unit_test(a_period_of_0_that_waits_long_for_the_time_that_is_left_is_warned_of),
        cmocka_unit_test(no_instrument_of_a_random_site_is_later_than_forecast),
        cmocka_unit_test(nor_does_one_turn_stale_beside_lwdaq_clients),
    };
    return RUN_TESTS(tests);
}
