#include "cli/selftest/selftest.h"

#include "cli/selftest/by_hand.h"
#include "cli/selftest/comparison.h"
#include "cli/selftest/subject.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/resistance.h"
#include "gateway/lwdaq/simulator/simulation.h"

/* For a job that another client left running. */
#define FOREIGN_JOB_TIME (2 * SECOND)

static int connect_simulated(void *simulation, const struct relay_config *relay)
{
    return simulation_connect(simulation, relay);
}

/* Each driver gets a connection of its own, so that other clients get in between. */
static void visit_drivers(struct selftest *selftest, struct loop *loop, bool only_fit,
                          void (*visit)(struct selftest *selftest, struct subject *subject))
{
    struct link_context context = {.loop = loop,
                                   .connect_simulated = connect_simulated,
                                   .simulation = simulation_new(loop, selftest->config),
                                   .trace = selftest->trace};
    for (uint32_t i = 0; i < selftest->config->driver_span; i++) {
        const struct driver_config *driver = selftest->config->drivers[i];
        if (!driver || (only_fit && !selftest->fit[i]))
            continue;
        struct subject subject = {.report = &selftest->report,
                                  .console = console_open(&context, driver->relay),
                                  .config = selftest->config,
                                  .driver = driver};
        console_address(subject.console, driver);
        visit(selftest, &subject);
        if (console_failure(subject.console))
            report_failure(&selftest->report, console_failure(subject.console));
        console_close(subject.console);
    }
    simulation_free(context.simulation);
}

static void note_link(const struct subject *subject)
{
    static uint8_t bytes[16384];
    nanos round_trip = console_run(subject->console);
    console_fetch(subject->console, CONSOLE_RAM, bytes, sizeof bytes);
    nanos transfer = console_run(subject->console);
    if (!console_failure(subject->console))
        report_note(subject->report, "A round trip takes %.2f ms, and %zu bytes of RAM %.1f ms.",
                    to_milliseconds(round_trip), sizeof bytes, to_milliseconds(transfer));
}

/* A poll of a missing driver would hang its relay, so its id comes first. */
static bool identify(struct subject *subject)
{
    uint8_t version = 0;
    console_read(subject->console, REG_HARDWARE_ID, &subject->hardware_id);
    console_read(subject->console, REG_HARDWARE_VERSION, &version);
    console_read(subject->console, REG_FIRMWARE_VERSION, &subject->firmware);
    console_run(subject->console);
    if (console_failure(subject->console))
        return false;
    report_note(
        subject->report, "Relay version %u, hardware id %u, hardware version %u, firmware %u.",
        console_relay_version(subject->console), subject->hardware_id, version, subject->firmware);
    if (!is_driver_id(subject->hardware_id))
        report_failure(subject->report, "no driver answers; check that it is there, and its base");
    return is_driver_id(subject->hardware_id);
}

static void test_driver(struct selftest *selftest, struct subject *subject)
{
    const struct driver_config *driver = subject->driver;
    char base[24] = "";
    if (driver->has_base)
        text_format(base, sizeof base, ", base 0x%X", driver->base);
    report_section(subject->report, "Driver %s, at %s%s", driver->name, driver->address, base);
    if (!identify(subject))
        return;
    console_await(subject->console, FOREIGN_JOB_TIME);
    console_run(subject->console);
    note_link(subject);
    bool ram_works = test_ram_writes(subject);
    bool counts_right = ram_works && test_repeat_counter(subject);
    if (ram_works)
        test_ram_size(subject);
    test_delay_timer(subject);
    test_software_reset(subject);
    test_pointer_after_reset(subject);
    for (size_t i = 0; i < SENSOR_COUNT && ram_works; i++)
        if (subject_uses_sensor(subject, &sensors[i]))
            test_frame_size(subject, &sensors[i]);
    test_crate(subject);
    test_job_times(subject);
    selftest->fit[driver->number] = counts_right && !console_failure(subject->console);
}

void selftest_drivers(struct selftest *selftest, struct loop *loop)
{
    visit_drivers(selftest, loop, false, test_driver);
}

struct engine_options selftest_engine_options(const struct selftest *selftest)
{
    return (struct engine_options){.hands_off = true, .trace = selftest->trace};
}

void selftest_instruments(struct selftest *selftest, struct engine *engine, const bool *stop)
{
    for (uint32_t i = 0; i < selftest->config->instrument_span && !*stop; i++) {
        struct instrument_config *instrument = selftest->config->instruments[i];
        if (!instrument || !instrument->channel_count)
            continue;
        report_section(&selftest->report, "Instrument %s: %s on driver %s, socket %u, branch %u",
                       instrument->name, instrument->type_name, instrument->driver->name,
                       instrument->place.device >> 4, instrument->place.device & 15);
        /* A driver that repeats its jobs would keep a heater or a laser on. */
        if (selftest->fit[instrument->place.driver] && selftest->fit[instrument->source.driver])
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

static void test_heads(struct selftest *selftest, struct subject *subject)
{
    bool seen[DEVICE_ADDRESSES][2] = {{false}};
    report_section(subject->report, "The sockets of driver %s", subject->driver->name);
    test_empty_socket(subject, selftest->empty_socket);
    for (uint32_t i = 0; i < selftest->config->instrument_span; i++) {
        const struct instrument_config *instrument = selftest->config->instruments[i];
        if (!selftest->answered[i] || instrument->driver != subject->driver ||
            !may_time_loop(instrument) || seen[instrument->place.device][is_resistive(instrument)])
            continue;
        seen[instrument->place.device][is_resistive(instrument)] = true;
        report_section(subject->report, "The head of instrument %s", instrument->name);
        test_loop_time(subject, instrument);
        if (is_resistive(instrument))
            test_resistive_head(subject, instrument);
    }
}

void selftest_heads(struct selftest *selftest, struct loop *loop)
{
    visit_drivers(selftest, loop, true, test_heads);
}

bool selftest_finish(struct selftest *selftest)
{
    print_tests_by_hand(&selftest->report);
    report_summary(&selftest->report);
    return !selftest->report.counts[REFUTED] && !selftest->report.incomplete;
}
