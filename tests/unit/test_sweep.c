/* Each fault of a driver, before each request of a measurement, for each type of instrument.
 *
 * The whole engine runs against the simulator in simulated time. What is measured moves from one
 * reading to the next, so an old value is a wrong one. A good reading must equal the one that an
 * undisturbed driver gives. */
#include <math.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/simulator/scene.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

/* A sine of 1e-5 Hz then takes three values in turn, and stands nearly still for a measurement. */
#define PHASE (400000 * SECOND / 3)
#define BLINK MICROSECOND
enum { PHASES = 3 };

static const char site_form[] = "[driver d]\naddress = sim\nhold = always\ntcp_timeout = 0\n"
                                "[driver e]\naddress = sim\nhold = always\ntcp_timeout = 0\n"
                                "[device lamp]\nmodel = A2048\ndriver = e\nsocket = 2\n"
                                "[device h]\ndriver = d\nsocket = 1\nmodel = %s\n"
                                "[instrument x]\ndriver = d\ntype = %s\n%s%s";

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

struct subject {
    const char *model, *type; /* each with further keys */
    double tolerance;
    uint32_t moving;    /* a channel whose truth moves */
    uint32_t struck;    /* the driver's number */
    double after_blink; /* a further error that cannot be seen; docs/reliability.md says why */
    void (*move)(struct config *config, unsigned phase); /* what has no `sine` */
};

struct sweep {
    const struct subject *subject;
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
    ((struct scene *)config->simulation->devices[1]->settings)->ambient = 300 + 150 * phase;
}

/* Lets the gateway get over the last fault, and moves the truth on. */
static void next_phase(struct sweep *sweep)
{
    clock_advance(sweep->epoch + ++sweep->phase * PHASE - clock_now());
    if (sweep->subject->move)
        sweep->subject->move(sweep->config, sweep->phase % PHASES);
    run_for(&sweep->running, 10 * MILLISECOND);
    for (int i = 0; engine_driver(sweep->running.engine, sweep->subject->struck).state != DRIVER_UP;
         i++) {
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
    const struct subject *subject = sweep->subject;
    double tolerance = subject->tolerance + (fault->duration == BLINK ? subject->after_blink : 0);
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
    const struct driver_config *driver = sweep->config->drivers[sweep->subject->struck];
    for (unsigned request = 0;; request++) {
        next_phase(sweep);
        simulation_strike(simulation, driver, fault->kind, fault->duration, request);
        enum result_code code = measure(sweep);
        /* After any other code no reading came, and a manual instrument keeps its last. */
        if (code == RESULT_DONE || code == RESULT_NOT_GOOD)
            check_readings(sweep, fault, request);
        sweep->measurements++;
        sweep->refusals += code != RESULT_DONE;
        if (!simulation_has_struck(simulation, driver)) {
            assert_int_equal(code, RESULT_DONE);
            simulation_strike(simulation, driver, fault->kind, fault->duration, UINT32_MAX);
            return;
        }
    }
}

static void sweep_all_faults(struct subject subject)
{
    char text[1000];
    text_format(text, sizeof text, site_form, subject.model, subject.type,
                strcmp(subject.type, "diagnostic") ? "socket = 1\n" : "",
                strcmp(subject.type, "waveform") ? "period = manual\n" : "");
    struct sweep sweep = {.subject = &subject, .config = good_config(text)};
    sweep.running =
        running_with(loop_new_simulated(), sweep.config, (struct engine_options){.serve = false});
    sweep.epoch = clock_now();
    learn_the_truth(&sweep);
    for (unsigned i = 0; i < PHASES; i++)
        assert_true(fabs(sweep.truth[i][subject.moving] -
                         sweep.truth[(i + 1) % PHASES][subject.moving]) > 3 * subject.tolerance);
    for (size_t i = 0; i < ARRAY_LEN(faults) - (subject.after_blink == INFINITY); i++)
        sweep_fault(&sweep, &faults[i]);
    print_message("%u measurements, %u refused\n", sweep.measurements, sweep.refusals);
    assert_in_range(sweep.refusals, sweep.measurements / 4, sweep.measurements);
    running_stop(&sweep.running);
}

static void thermometer(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2053\nvalues = 19+sine(2 1e-5) 24 26 18 30 12",
        .type = "thermometer\nelements = 1 2 3 4 5 6",
        .tolerance = 0.02,
    });
}

static void thermometer_as_the_makers_read_it(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2053\nvalues = 19+sine(2 1e-5) 24",
        .type = "thermometer\nelements = 1 2\nsequence = makers",
        .tolerance = 0.02,
    });
}

static void gauge(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2053\nvalues = 19+sine(2 1e-5) 24",
        .type = "gauge\nelements = 1 2",
        .tolerance = 0.02,
    });
}

static void flowmeter(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2053\nvalues = 17+sine(2 1e-5)",
        .type = "flowmeter\nelement = 1",
        .tolerance = 0.02,
        .moving = 1,
        .after_blink = INFINITY,
    });
}

static void voltmeter(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2057\noffset = 0.1\nvalues = 3.3+sine(1 1e-5) -2",
        .type = "voltmeter\noutputs = 5",
        .tolerance = 0.002,
        .after_blink = 0.02,
    });
}

static void voltmeter_with_analog_outputs(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2057\noffset = 0.1\nvalues = 3.3+sine(1 1e-5)",
        .type = "voltmeter\nelements = 1\nanalog_outputs = 9 99",
        .tolerance = 0.002,
        .after_blink = 0.02,
    });
}

static void adc(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2057\nvalues = 3.3+sine(1 1e-5) -2",
        .type = "adc\ncommands = 0x10 0x20\nsamples = 150\nsample_period = 1ms",
        .tolerance = 0.002,
    });
}

static void waveform(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2057\nvalues = 3.3+sine(1 1e-5)",
        .type = "waveform",
        .tolerance = 0.002,
        .after_blink = 0.02,
    });
}

static void inclinometer(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2065\nvalues = 0.5+sine(0.1 1e-5) 0.4",
        .type = "inclinometer",
        .tolerance = 0.001,
    });
}

static void diagnostic(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2053",
        .type = "diagnostic",
        .tolerance = 0.1,
        .move = move_a_supply,
    });
}

static void camera(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2056",
        .type = "camera\nexposure = 200ms",
        .tolerance = 1,
        .after_blink = INFINITY,
        .move = move_the_light,
    });
}

static void camera_with_a_long_readout(void **state)
{
    sweep_all_faults((struct subject){
        .model = "camera\nsensor = ICX424",
        .type = "camera\nsensor = ICX424\nexposure = 200ms\nbounds = 30 20 60 50",
        .tolerance = 1,
        .after_blink = INFINITY,
        .move = move_the_light,
    });
}

static void bcam(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2048\nspots = 1200+sine(100 1e-5) 900 2100 1500",
        .type = "bcam",
        .tolerance = 1,
    });
}

static void bcam_that_tracks_and_subtracts(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2048\nspots = 1200+sine(6 1e-5) 900 2100 1500",
        .type = "bcam\ntrack = yes\nsubtract_background = yes",
        .tolerance = 1,
    });
}

static void bcam_whose_source_fails(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2048\nsource = lamp\nspots = 1200+sine(100 1e-5) 900 2100 1500",
        .type = "bcam\nsource_driver = e\nsource_socket = 2",
        .tolerance = 1,
        .struck = 1,
    });
}

static void rasnik(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A2044\nmask = 30000+sine(100 1e-5) 20000",
        .type = "rasnik\nsquare = 120\nsource_type = head",
        .tolerance = 1,
    });
}

static void wps(void **state)
{
    sweep_all_faults((struct subject){
        .model = "A3022\nwire = 1400+sine(100 1e-5) -30 2100 12",
        .type = "wps",
        .tolerance = 1,
    });
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(thermometer),
        cmocka_unit_test(thermometer_as_the_makers_read_it),
        cmocka_unit_test(gauge),
        cmocka_unit_test(flowmeter),
        cmocka_unit_test(voltmeter),
        cmocka_unit_test(voltmeter_with_analog_outputs),
        cmocka_unit_test(adc),
        cmocka_unit_test(waveform),
        cmocka_unit_test(inclinometer),
        cmocka_unit_test(diagnostic),
        cmocka_unit_test(camera),
        cmocka_unit_test(camera_with_a_long_readout),
        cmocka_unit_test(bcam),
        cmocka_unit_test(bcam_that_tracks_and_subtracts),
        cmocka_unit_test(bcam_whose_source_fails),
        cmocka_unit_test(rasnik),
        cmocka_unit_test(wps),
    };
    return RUN_TESTS(tests);
}
