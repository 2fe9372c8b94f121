/* Each fault of a driver, before each request of a measurement, for each type of instrument.
 *
 * The whole engine runs against the simulator in simulated time. What is measured moves from one
 * reading to the next, so an old value is a wrong one. A good reading must equal the one that an
 * undisturbed driver gives. Each row of `instrument_types` is swept with its own `example`. */
#include <math.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/simulator/cameras/scene.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"
#include "tests/unit/trial_type.h"

/* A sine of 1e-5 Hz then takes three values in turn, and stands nearly still for a measurement. */
#define PHASE (400000 * SECOND / 3)
#define BLINK MICROSECOND
enum { PHASES = 3, PARTS = 4 };

static const char site_form[] = "[driver d]\naddress = sim\nhold = always\ntcp_timeout = 0\n"
                                "[driver e]\naddress = sim\nhold = always\ntcp_timeout = 0\n"
                                "[device lamp]\nmodel = A2048\ndriver = e\nsocket = 2\n"
                                "[device h]\ndriver = d\nsocket = 1\nmodel = %s\n"
                                "[instrument x]\ndriver = d\ntype = %s\n%s\n%s%s";

struct fault {
    const char *name;
    enum fault_kind kind;
    nanos duration;
};

static const struct fault faults[] = {
    {"a reset", FAULT_RESET, MILLISECOND},
    {"a restart", FAULT_RESTART, MILLISECOND},
    {"100 ms without device power", FAULT_NO_POWER, 100 * MILLISECOND},
    {"a job that never ends", FAULT_STUCK, 20 * MILLISECOND},
    {"20 ms without an answer", FAULT_ABSENT, 20 * MILLISECOND},
    {"RAM that keeps its old bytes", FAULT_FROZEN_RAM, 20 * SECOND},
    {"a relay that stalls for 400 ms", FAULT_SILENT, 400 * MILLISECOND},
    {"a blink of device power", FAULT_NO_POWER, BLINK},
};

struct sweep {
    const struct instrument_type *type;
    struct instrument_example example;
    uint32_t struck; /* the driver's number */
    struct running running;
    struct config *config;
    nanos epoch;
    unsigned phase;
    double truth[PHASES][MAX_INSTRUMENT_CHANNELS];
    unsigned measurements, refusals;
};

static void move_a_supply(struct config *config, unsigned phase)
{
    static const double supplies[PHASES][6] = {
        {14.5, 20, 5, 50, -15, 10}, {15, 30, 5, 60, -15, 20}, {15.5, 40, 5, 70, -15, 30}};
    config->drivers[0]->supplies.items = supplies[phase];
}

static void move_the_light(struct config *config, unsigned phase)
{
    const struct device_config *device = config->simulation->devices[1];
    if (!device->model->pixels)
        fail_msg("nothing moves in this example; give one of its values a sine");
    ((struct scene *)device->settings)->ambient = 300 + 150 * phase;
}

/* Lets the gateway get over the last fault, and moves the truth on. */
static void next_phase(struct sweep *sweep)
{
    clock_advance(sweep->epoch + ++sweep->phase * PHASE - clock_now());
    if (sweep->type->on_driver)
        move_a_supply(sweep->config, sweep->phase % PHASES);
    else if (!strstr(sweep->example.device, "sine("))
        move_the_light(sweep->config, sweep->phase % PHASES);
    run_for(&sweep->running, 10 * MILLISECOND);
    for (int i = 0; engine_driver(sweep->running.engine, sweep->struck).state != DRIVER_UP; i++) {
        assert_in_range(i, 0, 50);
        run_for(&sweep->running, 100 * MILLISECOND);
    }
}

static enum result_code measure(struct sweep *sweep)
{
    return operate(&sweep->running, acquiring(&sweep->running, "x"));
}

static void learn_the_truth(struct sweep *sweep)
{
    for (unsigned i = 0; i < PHASES; i++) {
        next_phase(sweep);
        if (measure(sweep) != RESULT_DONE)
            fail_msg("without a fault: %s", caller_cause(sweep->running.caller));
        for (uint32_t channel = 0; channel < sweep->config->channel_span; channel++)
            sweep->truth[sweep->phase % PHASES][channel] =
                engine_channel(sweep->running.engine, channel)->value;
    }
}

static void check_readings(const struct sweep *sweep, const struct fault *fault, unsigned request)
{
    const struct instrument_example *example = &sweep->example;
    double tolerance = example->tolerance + (fault->duration == BLINK ? example->blink_error : 0);
    for (uint32_t i = 0; i < sweep->config->channel_span; i++) {
        const struct channel *channel = engine_channel(sweep->running.engine, i);
        double truth = sweep->truth[sweep->phase % PHASES][i];
        if (channel_is_good(channel) && fabs(channel->value - truth) > tolerance)
            fail_msg("%s before request %u: %s is %g and good, but should be %g", fault->name,
                     request, channel->config->name, channel->value, truth);
    }
}

/* Until the measurement has ended before the fault was due. */
static void sweep_fault(struct sweep *sweep, const struct fault *fault)
{
    struct simulation *simulation = engine_simulation(sweep->running.engine);
    const struct driver_config *driver = sweep->config->drivers[sweep->struck];
    for (unsigned request = 0;; request++) {
        next_phase(sweep);
        simulation_inject_fault(simulation, driver, fault->kind, fault->duration, request);
        enum result_code code = measure(sweep);
        /* After any other code no reading came, and a manual instrument keeps its last. */
        if (code == RESULT_DONE || code == RESULT_NOT_GOOD)
            check_readings(sweep, fault, request);
        sweep->measurements++;
        sweep->refusals += code != RESULT_DONE;
        if (!simulation_fault_has_begun(simulation, driver)) {
            assert_int_equal(code, RESULT_DONE);
            simulation_inject_fault(simulation, driver, fault->kind, fault->duration, UINT32_MAX);
            return;
        }
    }
}

static struct sweep start(const struct instrument_type *type, struct instrument_example example,
                          const char *socket)
{
    if (!example.device)
        fail_msg("the type %s has no example in its row", type->name);
    char text[1000];
    text_format(text, sizeof text, site_form, example.device, type->name,
                example.keys ? example.keys : "", type->on_driver ? "" : socket,
                type->own_period ? "" : "period = manual\n");
    const struct instrument_type *const types[] = {type, NULL};
    struct diag diag;
    struct sweep sweep = {
        .type = type, .example = example, .config = parse_with(types, text, &diag)};
    if (!sweep.config)
        fail_msg("the example of %s: %s", type->name, diag_first_error(&diag, NULL));
    diag_clear(&diag);
    sweep.running =
        running_with(loop_new_simulated(), sweep.config, (struct engine_options){.serve = false});
    sweep.epoch = clock_now();
    return sweep;
}

/* Otherwise an old value would pass for a right one. */
static bool a_channel_moves(const struct sweep *sweep)
{
    for (uint32_t channel = 0; channel < sweep->config->channel_span; channel++) {
        unsigned moves = 0;
        for (unsigned i = 0; i < PHASES; i++)
            moves += fabs(sweep->truth[i][channel] - sweep->truth[(i + 1) % PHASES][channel]) >
                     3 * sweep->example.tolerance;
        if (moves == PHASES)
            return true;
    }
    return false;
}

static void sweep_all_faults(const struct instrument_type *type, struct instrument_example example,
                             uint32_t struck)
{
    struct sweep sweep = start(type, example, "socket = 1\n");
    sweep.struck = struck;
    print_message("%s\n", type->name);
    learn_the_truth(&sweep);
    assert_true(a_channel_moves(&sweep));
    for (size_t i = 0; i < ARRAY_LEN(faults) - (example.blink_error == INFINITY); i++)
        sweep_fault(&sweep, &faults[i]);
    print_message("%u measurements, %u refused\n", sweep.measurements, sweep.refusals);
    assert_in_range(sweep.refusals, sweep.measurements / 4, sweep.measurements);
    running_stop(&sweep.running);
}

/* The types are dealt out to several tests, so that those can run side by side. */
static void sweep_part(size_t part)
{
    for (size_t i = 0; instrument_types[i]; i++)
        if (i % PARTS == part)
            sweep_all_faults(instrument_types[i], instrument_types[i]->example, 0);
}

static void every_type_part_1(void **state)
{
    sweep_part(0);
}

static void every_type_part_2(void **state)
{
    sweep_part(1);
}

static void every_type_part_3(void **state)
{
    sweep_part(2);
}

static void every_type_part_4(void **state)
{
    sweep_part(3);
}

static void no_type_reads_an_empty_socket_as_good(void **state)
{
    for (const struct instrument_type *const *type = instrument_types; *type; type++) {
        if ((*type)->on_driver)
            continue;
        struct sweep sweep = start(*type, (*type)->example, "socket = 7\n");
        assert_int_equal(measure(&sweep), RESULT_NOT_GOOD);
        for (uint32_t i = 0; i < sweep.config->channel_span; i++)
            assert_int_equal(status_quality(engine_channel(sweep.running.engine, i)->status),
                             QUALITY_NO_DEVICE);
        running_stop(&sweep.running);
    }
}

static void a_new_type_is_safe_with_the_usual_checks(void **state)
{
    sweep_all_faults(&type_trial, type_trial.example, 0);
}

/* Other settings, with the tolerances of the type's own example. */
static void sweep_variant(const struct instrument_type *type, const char *device, const char *keys,
                          uint32_t struck)
{
    struct instrument_example example = type->example;
    example.device = device;
    example.keys = keys;
    sweep_all_faults(type, example, struck);
}

static void thermometer_as_the_makers_read_it(void **state)
{
    sweep_variant(&type_thermometer, "A2053\nvalues = 19+sine(2 1e-5) 24",
                  "elements = 1 2\nsequence = makers", 0);
}

static void voltmeter_with_analog_outputs(void **state)
{
    sweep_variant(&type_voltmeter, "A2057\noffset = 0.1\nvalues = 3.3+sine(1 1e-5)",
                  "elements = 1\nanalog_outputs = 9 99", 0);
}

static void camera_with_a_long_readout(void **state)
{
    sweep_variant(&type_camera, "camera\nsensor = ICX424",
                  "sensor = ICX424\nexposure = 200ms\nbounds = 30 20 60 50", 0);
}

static void bcam_that_tracks_and_subtracts(void **state)
{
    sweep_variant(&type_bcam, "A2048\nspots = 1200+sine(6 1e-5) 900 2100 1500",
                  "track = yes\nsubtract_background = yes", 0);
}

static void bcam_whose_light_source_fails(void **state)
{
    sweep_variant(&type_bcam, "A2048\nsource = lamp\nspots = 1200+sine(100 1e-5) 900 2100 1500",
                  "source_driver = e\nsource_socket = 2", 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_type_part_1),
        cmocka_unit_test(every_type_part_2),
        cmocka_unit_test(every_type_part_3),
        cmocka_unit_test(every_type_part_4),
        cmocka_unit_test(no_type_reads_an_empty_socket_as_good),
        cmocka_unit_test(a_new_type_is_safe_with_the_usual_checks),
        cmocka_unit_test(thermometer_as_the_makers_read_it),
        cmocka_unit_test(voltmeter_with_analog_outputs),
        cmocka_unit_test(camera_with_a_long_readout),
        cmocka_unit_test(bcam_that_tracks_and_subtracts),
        cmocka_unit_test(bcam_whose_light_source_fails),
    };
    return RUN_TESTS(tests);
}
