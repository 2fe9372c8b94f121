#include "gateway/lwdaq/simulator/rtd.h"

#include <math.h>

/* The levels of a real head: warmer is more negative. */
#define BOTTOM_VOLTS 2.40
#define SPAN_VOLTS 3.39
#define RAIL_VOLTS 10.0
#define OPEN_CIRCUIT_DEGC 1e6
/* Real heads had their full offset after 11 ms at the rail. */
#define RAIL_CHARGING_SECONDS 0.002

/* An offset, as a share of the span between the references, and its time constant. */
struct transient {
    double size, seconds;
};

/* Measured in the makers' two recordings of a real head. */
static const struct drift {
    struct transient waking, creep, hot_rail, cold_rail;
} drifts[] = {
    [DRIFT_USUAL] = {{0.0034, 0.019}, {0.0027, 0.2}, {0.0085, 0.055}, {0.0006, 0.007}},
    [DRIFT_SLOW] = {{-0.0027, 0.004}, {0.0038, 1}, {0.0088, 0.1}, {0.0015, 0.007}},
    [DRIFT_NONE] = {{0, 1}, {0, 1}, {0, 1}, {0, 1}},
};

void rtd_check(const struct rtd_settings *settings, enum rtd_kind kind,
               const struct device_config *config, struct diag *diag)
{
    device_limit_list(config, "values", settings->values.count, rtd_heads[kind].element_count,
                      diag);
}

/* The element, from 1, that the word selects; 0 if none. */
static unsigned rtd_selected(enum rtd_kind kind, uint16_t word)
{
    for (unsigned i = 0; i < rtd_heads[kind].element_count; i++)
        if (word & rtd_heads[kind].elements[i])
            return i + 1;
    return 0;
}

static bool is_measuring(const struct rtd_circuit *circuit)
{
    unsigned needed = WORD_WAKE | rtd_heads[circuit->kind].enable;
    return (circuit->device->word & needed) == needed;
}

/* With nothing selected, the input is open. */
static double selected_degrees(const struct rtd_circuit *circuit, double time)
{
    const struct rtd_head *head = &rtd_heads[circuit->kind];
    uint16_t word = circuit->device->word;
    if (word & (head->bottom | head->top))
        return word & head->bottom ? RTD_BOTTOM_DEGC : RTD_TOP_DEGC;
    unsigned element = rtd_selected(circuit->kind, word);
    if (!element)
        return OPEN_CIRCUIT_DEGC;
    return circuit->excess + device_sense(circuit->device, &circuit->settings->values, element - 1,
                                          time, OPEN_CIRCUIT_DEGC);
}

static double ideal_volts(const struct rtd_circuit *circuit, double time)
{
    return BOTTOM_VOLTS - SPAN_VOLTS * (selected_degrees(circuit, time) - RTD_BOTTOM_DEGC) /
                              (RTD_TOP_DEGC - RTD_BOTTOM_DEGC);
}

static double approach(double from, double goal, double elapsed, double time_constant)
{
    return from == goal ? goal : goal + (from - goal) * exp(-fmax(elapsed, 0) / time_constant);
}

static double after_rail(double before, struct transient rail, bool railed, double elapsed)
{
    return railed ? approach(before, rail.size, elapsed, RAIL_CHARGING_SECONDS)
                  : approach(before, 0, elapsed, rail.seconds);
}

void rtd_command(struct rtd_circuit circuit, uint16_t word, double time)
{
    const struct drift *drift = &drifts[circuit.settings->drift];
    struct rtd_state *state = circuit.state;
    double volts = is_measuring(&circuit) ? ideal_volts(&circuit, time) : 0;
    double elapsed = time - state->word_at;
    state->after_hot_rail =
        after_rail(state->after_hot_rail, drift->hot_rail, volts <= -RAIL_VOLTS, elapsed);
    state->after_cold_rail =
        after_rail(state->after_cold_rail, drift->cold_rail, volts >= RAIL_VOLTS, elapsed);
    state->word_at = time;
    if (word & ~circuit.device->word & WORD_WAKE)
        state->woke_at = time;
}

double rtd_volts(struct rtd_circuit circuit, double time)
{
    if (!is_measuring(&circuit))
        return 0;
    const struct drift *drift = &drifts[circuit.settings->drift];
    const struct rtd_state *state = circuit.state;
    double awake = time - state->woke_at, selected = time - state->word_at;
    double offset = approach(drift->waking.size, 0, awake, drift->waking.seconds) +
                    approach(0, drift->creep.size, awake, drift->creep.seconds) +
                    after_rail(state->after_hot_rail, drift->hot_rail, false, selected) +
                    after_rail(state->after_cold_rail, drift->cold_rail, false, selected);
    return ideal_volts(&circuit, time) + offset * SPAN_VOLTS;
}

/* ---- The A2053 resistive sensor head, with its heater ---- */

#define HEATING_SECONDS 2.0
enum { HEAT_PARTS = 3 };

struct a2053_settings {
    struct rtd_settings rtd;
    double heating, cooling;
};

struct a2053_state {
    struct rtd_state rtd;
    double excess[RTD_MAX_ELEMENTS][HEAT_PARTS]; /* in degC, at the latest word */
};

/* A share of the heat, and how fast it leaves, in 1/s. */
struct heat_part {
    double share, rate;
};

static const struct key a2053_keys[] = {
    RTD_MODEL_KEYS(struct a2053_settings),
    {KEY(struct a2053_settings, heating, key_real), .fallback = "32", .min = 0, .max = 1000,
     .doc = "How far 2 s of the heater warms a sensor, in degC"},
    {KEY(struct a2053_settings, cooling, key_real), .min = 0.001, .max = 1000,
     .doc = "A heated sensor's inverse time constant, in 1/s. Without it, the sensor cools as a "
            "real one does, at first fast and then ever more slowly"},
    {0},
};

static struct heat_part part_of(const struct a2053_settings *settings, size_t index)
{
    /* Fitted to the makers' recording of a real sensor. */
    static const struct heat_part real[HEAT_PARTS] = {
        {2.6 / 32, 4.4}, {27.3 / 32, 0.261}, {2.1 / 32, 0.02}};
    return settings->cooling ? (struct heat_part){index == 0, settings->cooling} : real[index];
}

static double excess_at(const struct sim_device *device, unsigned element, size_t index,
                        double time)
{
    const struct a2053_settings *settings = device->config->settings;
    const struct a2053_state *state = device->state;
    double before = state->excess[element - 1][index], goal = 0;
    struct heat_part part = part_of(settings, index);
    if ((device->word & WORD_WAKE) && (device->word & A2053_HEATER) &&
        rtd_selected(RTD_A2053, device->word) == element)
        goal = settings->heating * part.share / (1 - exp(-part.rate * HEATING_SECONDS));
    else if (before == 0)
        return 0;
    return goal + (before - goal) * exp(-part.rate * fmax(time - state->rtd.word_at, 0));
}

static struct rtd_circuit circuit_at(struct sim_device *device, double time)
{
    const struct a2053_settings *settings = device->config->settings;
    struct a2053_state *state = device->state;
    struct rtd_circuit circuit = {device, RTD_A2053, &settings->rtd, &state->rtd, 0};
    unsigned element = rtd_selected(RTD_A2053, device->word);
    for (size_t i = 0; i < HEAT_PARTS && element; i++)
        circuit.excess += excess_at(device, element, i, time);
    return circuit;
}

static void a2053_command(struct sim_device *device, uint16_t word, double time)
{
    struct a2053_state *state = device->state;
    struct rtd_circuit circuit = circuit_at(device, time);
    for (unsigned element = 1; element <= RTD_MAX_ELEMENTS; element++)
        for (size_t i = 0; i < HEAT_PARTS; i++)
            state->excess[element - 1][i] = excess_at(device, element, i, time);
    rtd_command(circuit, word, time);
}

static double a2053_volts(struct sim_device *device, double time)
{
    return rtd_volts(circuit_at(device, time), time);
}

static void a2053_check(const struct device_config *config, const struct device_check *check)
{
    const struct a2053_settings *settings = config->settings;
    rtd_check(&settings->rtd, RTD_A2053, config, check->diag);
}

const struct device_model model_a2053 = {
    .name = "A2053",
    .summary = "Resistive sensor head: eleven sensors and a heater",
    .keys = a2053_keys,
    .settings_size = sizeof(struct a2053_settings),
    .state_size = sizeof(struct a2053_state),
    .check = a2053_check,
    .command = a2053_command,
    .volts = a2053_volts,
};

/* ---- The temperature sensors of a head with cameras ---- */

struct sensors_settings {
    struct rtd_settings rtd;
};

static const struct key sensors_keys[] = {RTD_MODEL_KEYS(struct sensors_settings), {0}};

static enum rtd_kind kind_of(const struct device_config *config)
{
    return (enum rtd_kind)((const struct rtd_head *)config->model->variant - rtd_heads);
}

static struct rtd_circuit circuit_of(struct sim_device *device)
{
    return (struct rtd_circuit){device, kind_of(device->config), device->config->settings,
                                device->state, 0};
}

static void sensors_command(struct sim_device *device, uint16_t word, double time)
{
    rtd_command(circuit_of(device), word, time);
}

static double sensors_volts(struct sim_device *device, double time)
{
    return rtd_volts(circuit_of(device), time);
}

static void sensors_check(const struct device_config *config, const struct device_check *check)
{
    const struct sensors_settings *settings = config->settings;
    rtd_check(&settings->rtd, kind_of(config), config, check->diag);
}

#define SENSORS_OF(head)                                                                      \
    .name = #head, .variant = &rtd_heads[RTD_##head], .keys = sensors_keys,                   \
    .settings_size = sizeof(struct sensors_settings), .state_size = sizeof(struct rtd_state), \
    .check = sensors_check, .command = sensors_command, .volts = sensors_volts

const struct device_model model_a2082 = {
    SENSORS_OF(A2082),
    .summary = "Bar head: eight temperature sensors. Its cameras are not simulated"};

const struct device_model *const thermometer_circuits[] = {
    &(const struct device_model){SENSORS_OF(A2044)},
    &(const struct device_model){SENSORS_OF(A3022)}, NULL};
