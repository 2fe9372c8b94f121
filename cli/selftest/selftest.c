#include "cli/selftest/selftest.h"

#include <time.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/selftest/tests.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/resistance.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/driver.h"

/* For a job that another client left running. */
#define FOREIGN_JOB_TIME (2 * SECOND)

static int connect_simulated(void *simulation, const struct relay_config *relay)
{
    return simulation_connect(simulation, relay);
}

/* Each driver gets a connection of its own, so that other clients get in between. */
static void for_each_driver(struct selftest *selftest, struct loop *loop, bool only_usable,
                            void (*test)(struct selftest *selftest, struct test_target *target))
{
    struct link_context context = {.loop = loop,
                                   .connect_simulated = connect_simulated,
                                   .simulation = simulation_new(loop, selftest->config),
                                   .trace = selftest->trace};
    for (uint32_t i = 0; i < selftest->config->driver_span; i++) {
        const struct driver_config *driver = selftest->config->drivers[i];
        if (!driver || (only_usable && !selftest->usable[i]))
            continue;
        struct test_target target = {.report = &selftest->report,
                                     .raw = raw_open(&context, driver->relay),
                                     .config = selftest->config,
                                     .driver = driver};
        raw_address(target.raw, driver);
        test(selftest, &target);
        if (raw_failure(target.raw))
            report_failure(&selftest->report, raw_failure(target.raw));
        raw_close(target.raw);
    }
    simulation_free(context.simulation);
}

static void note_link(const struct test_target *target)
{
    static uint8_t bytes[16384];
    nanos round_trip = raw_run(target->raw);
    raw_fetch(target->raw, TEST_RAM, bytes, sizeof bytes);
    nanos transfer = raw_run(target->raw);
    if (!raw_failure(target->raw))
        report_note(target->report, "A round trip takes %.2f ms, and %zu bytes of RAM %.1f ms.",
                    to_milliseconds(round_trip), sizeof bytes, to_milliseconds(transfer));
}

/* A poll of a missing driver would hang its relay, so its id comes first. */
static bool identify(struct test_target *target)
{
    uint8_t version = 0;
    raw_read(target->raw, REG_HARDWARE_ID, &target->hardware_id);
    raw_read(target->raw, REG_HARDWARE_VERSION, &version);
    raw_read(target->raw, REG_FIRMWARE_VERSION, &target->firmware);
    raw_run(target->raw);
    if (raw_failure(target->raw))
        return false;
    report_note(target->report,
                "Relay version %u, hardware id %u, hardware version %u, firmware %u.",
                raw_relay_version(target->raw), target->hardware_id, version, target->firmware);
    if (!is_driver_id(target->hardware_id))
        report_failure(target->report, "no driver answers; check that it is there, and its base");
    return is_driver_id(target->hardware_id);
}

static void test_driver(struct selftest *selftest, struct test_target *target)
{
    const struct driver_config *driver = target->driver;
    char base[24] = "";
    if (driver->has_base)
        text_format(base, sizeof base, ", base 0x%X", driver->base);
    report_section(target->report, "Driver %s, at %s%s", driver->name, driver->address, base);
    if (!identify(target))
        return;
    raw_await(target->raw, FOREIGN_JOB_TIME);
    raw_run(target->raw);
    note_link(target);
    bool ram_works = test_ram_writes(target);
    bool counts_right = ram_works && test_repeat_counter(target);
    if (ram_works)
        test_ram_size(target);
    test_delay_timer(target);
    test_software_reset(target);
    test_pointer_after_reset(target);
    for (size_t i = 0; i < SENSOR_COUNT && ram_works; i++)
        if (target_uses_sensor(target, &sensors[i]))
            test_frame_size(target, &sensors[i]);
    test_crate(target);
    test_job_times(target);
    selftest->usable[driver->number] = counts_right && !raw_failure(target->raw);
}

void selftest_drivers(struct selftest *selftest, struct loop *loop)
{
    for_each_driver(selftest, loop, false, test_driver);
}

struct engine_options selftest_engine_options(const struct selftest *selftest)
{
    return (struct engine_options){.no_switching = true, .trace = selftest->trace};
}

void selftest_instruments(struct selftest *selftest, struct engine *engine, const bool *stop)
{
    for (uint32_t i = 0; i < selftest->config->instrument_span && !*stop; i++) {
        struct instrument_config *instrument = selftest->config->instruments[i];
        if (!instrument)
            continue;
        report_section(&selftest->report, "Instrument %s: %s on driver %s, socket %u, branch %u",
                       instrument->name, instrument->type_name, instrument->driver->name,
                       instrument->place.device >> 4, instrument->place.device & 15);
        /* A driver that repeats its jobs would keep a heater or a laser on. */
        if (selftest->usable[instrument->place.driver] &&
            selftest->usable[instrument->light_source.driver])
            selftest->answered[i] = compare_sequences(engine, instrument, &selftest->report, stop);
        else
            report_failure(&selftest->report, "its driver is not fit for use, as is said above");
    }
}

/* The loop job would clear the outputs of a head that has some, as an adc's device may. */
static bool may_time_loop(const struct instrument_config *instrument)
{
    return instrument->takes_image || is_resistive(instrument) ||
           instrument->type == &type_flowmeter || instrument->type == &type_inclinometer;
}

static void test_heads(struct selftest *selftest, struct test_target *target)
{
    bool seen[DEVICE_ADDRESSES][2] = {{false}};
    report_section(target->report, "The sockets of driver %s", target->driver->name);
    test_empty_socket(target, selftest->empty_socket);
    for (uint32_t i = 0; i < selftest->config->instrument_span; i++) {
        const struct instrument_config *instrument = selftest->config->instruments[i];
        if (!selftest->answered[i] || instrument->driver != target->driver ||
            !may_time_loop(instrument) || seen[instrument->place.device][is_resistive(instrument)])
            continue;
        seen[instrument->place.device][is_resistive(instrument)] = true;
        report_section(target->report, "The head of instrument %s", instrument->name);
        test_loop_time(target, instrument);
        if (is_resistive(instrument))
            test_resistive_head(target, instrument);
    }
}

void selftest_heads(struct selftest *selftest, struct loop *loop)
{
    for_each_driver(selftest, loop, true, test_heads);
}

bool selftest_finish(struct selftest *selftest)
{
    report_manual_tests(&selftest->report);
    report_summary(&selftest->report);
    return !selftest->report.counts[REFUTED] && !selftest->report.incomplete;
}

/* The command. */

static void on_own_loop(struct selftest *selftest,
                        void (*tests)(struct selftest *selftest, struct loop *loop))
{
    struct loop *loop = loop_new();
    tests(selftest, loop);
    loop_free(loop);
}

/* Only this part can leave a heater or a laser on, so only here are signals caught. */
static bool read_instruments(struct selftest *selftest)
{
    struct daemon daemon;
    struct engine_options options = selftest_engine_options(selftest);
    if (!daemon_start(&daemon, selftest->config, &options))
        return false;
    selftest_instruments(selftest, daemon.engine, &daemon.stop_asked);
    daemon_stop(&daemon);
    return !daemon.stop_asked;
}

static int run_tests(struct selftest *selftest)
{
    char date[32];
    time_t now = time(NULL);
    strftime(date, sizeof date, "%F %R UTC", gmtime(&now));
    printf("Self-test of %s by lwgate " LWGATE_VERSION ", %s\n", selftest->config->path, date);
    on_own_loop(selftest, selftest_drivers);
    if (!read_instruments(selftest))
        return failure("the self-test did not finish");
    on_own_loop(selftest, selftest_heads);
    return selftest_finish(selftest) ? EXIT_OK : EXIT_FAILED;
}

static const struct instrument_config *user_of_socket(const struct config *config, unsigned socket)
{
    FOR_INSTRUMENTS (each, config)
        if (socket &&
            (each->place.device >> 4 == socket || each->light_source.device >> 4 == socket))
            return each;
    return NULL;
}

static int run_selftest(int argc, char **argv)
{
    static const struct option options[] = {
        {"empty-socket", required_argument, NULL, 'e'}, {"trace", no_argument, NULL, 't'}, {0}};
    static struct selftest selftest;
    for (int option; (option = next_option(&command_selftest, argc, argv, "", options)) != -1;) {
        double socket;
        if (option == '?')
            return EXIT_USAGE;
        if (option == 't')
            selftest.trace = stderr;
        else if (parse_number(optarg, 1, SOCKET_COUNT, &socket) && socket == (unsigned)socket)
            selftest.empty_socket = (unsigned)socket;
        else
            return usage_error(&command_selftest, "--empty-socket needs 1 to %d, not '%s'",
                               SOCKET_COUNT, optarg);
    }
    if (argc - optind != 1)
        return usage_error(&command_selftest, "give one configuration file");
    selftest.report.out = stdout;
    selftest.config = load_config(argv[optind]);
    if (!selftest.config)
        return EXIT_USAGE;
    const struct instrument_config *user = user_of_socket(selftest.config, selftest.empty_socket);
    int status =
        user ? usage_error(&command_selftest, "socket %u is not empty: instrument %s uses it",
                           selftest.empty_socket, user->name)
             : run_tests(&selftest);
    config_release(selftest.config);
    return status;
}

const struct command command_selftest = {
    .name = "selftest",
    .arguments = "[--empty-socket N] [--trace] FILE",
    .summary = "Test what lwgate assumes about the hardware, and print a report",
    .help =
        "Tests each driver, and reads each instrument both by our sequence and by the makers'.\n"
        "It switches no power and changes no output. Stop the gateway first. The exit status is\n"
        "1 if an assumption is refuted, or some hardware is out of reach.\n\n"
        "  --empty-socket N   also test socket N of every driver; nothing may be plugged in\n"
        "  --trace            write every request to a relay on stderr\n\n"
        "Examples:\n"
        "  lwgate selftest examples/demo.conf\n"
        "  lwgate selftest --empty-socket 8 gateway.conf >report.txt\n",
    .run = run_selftest,
};
