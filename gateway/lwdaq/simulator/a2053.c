/* The A2053 resistive sensor head, with its heater. */
#include <math.h>

#include "gateway/lwdaq/simulator/rtd.h"

#define HEATING_SECONDS 2.0
enum { PARTS = 3 };

struct settings {
    struct rtd_settings rtd;
    double heating, cooling;
};

struct state {
    struct rtd_state rtd;
    double excess[RTD_MAX_ELEMENTS][PARTS]; /* in degC, at the latest word */
};

/* A share of the heat, and how fast it leaves, in 1/s. */
struct part {
    double share, rate;
};

static const struct key keys[] = {
    RTD_MODEL_KEYS(struct settings),
    {KEY(struct settings, heating, key_real), .fallback = "32", .min = 0, .max = 1000,
     .doc = "How far 2 s of the heater warms a sensor, in degC"},
    {KEY(struct settings, cooling, key_real), .min = 0.001, .max = 1000,
     .doc = "A heated sensor's inverse time constant, in 1/s. Without it, the sensor cools as a "
            "real one does, at first fast and then ever more slowly"},
    {0},
};

static struct part part_of(const struct settings *settings, size_t index)
{
    /* Fitted to the makers' recording of a real sensor. */
    static const struct part real[PARTS] = {{2.6 / 32, 4.4}, {27.3 / 32, 0.261}, {2.1 / 32, 0.02}};
    return settings->cooling ? (struct part){index == 0, settings->cooling} : real[index];
}

static double excess_at(const struct device *device, unsigned element, size_t index, double time)
{
    const struct settings *settings = device->config->settings;
    const struct state *state = device->state;
    double before = state->excess[element - 1][index], goal = 0;
    struct part part = part_of(settings, index);
    if ((device->word & WORD_WAKE) && (device->word & A2053_HEATER) &&
        rtd_selected(RTD_A2053, device->word) == element)
        goal = settings->heating * part.share / (1 - exp(-part.rate * HEATING_SECONDS));
    else if (before == 0)
        return 0;
    return goal + (before - goal) * exp(-part.rate * fmax(time - state->rtd.word_at, 0));
}

static struct rtd_circuit circuit_at(struct device *device, double time)
{
    const struct settings *settings = device->config->settings;
    struct state *state = device->state;
    struct rtd_circuit circuit = {device, RTD_A2053, &settings->rtd, &state->rtd, 0};
    unsigned element = rtd_selected(RTD_A2053, device->word);
    for (size_t i = 0; i < PARTS && element; i++)
        circuit.excess += excess_at(device, element, i, time);
    return circuit;
}

static void command(struct device *device, uint16_t word, double time)
{
    struct state *state = device->state;
    struct rtd_circuit circuit = circuit_at(device, time);
    for (unsigned element = 1; element <= RTD_MAX_ELEMENTS; element++)
        for (size_t i = 0; i < PARTS; i++)
            state->excess[element - 1][i] = excess_at(device, element, i, time);
    rtd_command(circuit, word, time);
}

static double volts(struct device *device, double time)
{
    return rtd_volts(circuit_at(device, time), time);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    rtd_check(&settings->rtd, RTD_A2053, config, check->diag);
}

const struct device_model model_a2053 = {
    .name = "A2053",
    .summary = "Resistive sensor head: eleven sensors and a heater",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct state),
    .check = check,
    .command = command,
    .volts = volts,
};
