/* The A2053 resistive sensor head, with its heater. */
#include <math.h>

#include "gateway/simulator/rtd.h"

/* The levels of a real head: warmer is more negative. */
#define BOTTOM_VOLTS 2.40
#define TOP_VOLTS (-0.99)
#define OPEN_CIRCUIT_DEGC 1e6
#define HEATING_SECONDS 2.0

struct settings {
    struct signal_list values;
    double heating, cooling;
};

struct state {
    struct heat {
        double excess, since;
    } heat[A2053_ELEMENTS];
};

static const struct key keys[] = {
    {KEY(struct settings, values, key_signals),
     .doc = "What elements 1, 2, ... sense, in degC. The others are open"},
    {KEY(struct settings, heating, key_real), .fallback = "20", .min = 0, .max = 1000,
     .doc = "How far 2 s of the heater warms a sensor, in degC"},
    {KEY(struct settings, cooling, key_real), .fallback = "0.25", .min = 0.001, .max = 1000,
     .doc = "A heated sensor's inverse time constant, in 1/s"},
    {0},
};

unsigned rtd_selected(uint16_t word, unsigned elements)
{
    for (unsigned element = 1; element <= elements; element++)
        if (word & rtd_select_bit(element))
            return element;
    return 0;
}

double rtd_volts(struct device *device, const struct signal_list *values, unsigned elements,
                 double time, double excess)
{
    if (device->word & (RTD_BOTTOM | RTD_TOP))
        return device->word & RTD_BOTTOM ? BOTTOM_VOLTS : TOP_VOLTS;
    unsigned element = rtd_selected(device->word, elements);
    double degrees = OPEN_CIRCUIT_DEGC;
    if (element)
        degrees = device_sense(device, values, element - 1, time, OPEN_CIRCUIT_DEGC) + excess;
    return BOTTOM_VOLTS + (degrees - RTD_BOTTOM_DEGC) / (RTD_TOP_DEGC - RTD_BOTTOM_DEGC) *
                              (TOP_VOLTS - BOTTOM_VOLTS);
}

static double excess_at(const struct device *device, unsigned element, double time)
{
    const struct settings *settings = device->config->settings;
    const struct heat *heat = &((struct state *)device->state)->heat[element - 1];
    bool heated = (device->word & WORD_WAKE) && (device->word & A2053_HEATER) &&
                  rtd_selected(device->word, A2053_ELEMENTS) == element;
    if (!heated && heat->excess == 0)
        return 0;
    double goal = heated ? settings->heating / (1 - exp(-settings->cooling * HEATING_SECONDS)) : 0;
    return goal + (heat->excess - goal) * exp(-settings->cooling * fmax(time - heat->since, 0));
}

static void command(struct device *device, uint16_t word, double time)
{
    struct state *state = device->state;
    for (unsigned element = 1; element <= A2053_ELEMENTS; element++)
        state->heat[element - 1] = (struct heat){excess_at(device, element, time), time};
}

static double volts(struct device *device, double time)
{
    const struct settings *settings = device->config->settings;
    unsigned element = rtd_selected(device->word, A2053_ELEMENTS);
    return rtd_volts(device, &settings->values, A2053_ELEMENTS, time,
                     element ? excess_at(device, element, time) : 0);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    device_limit_list(config, "values", settings->values.count, A2053_ELEMENTS, check->diag);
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
