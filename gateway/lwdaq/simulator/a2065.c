/* The A2065 inclinometer: a sine drives one axis, and the centre electrode returns a share. */
#include <math.h>

#include "gateway/lwdaq/simulator/device.h"

#define DRIVE_VOLTS 7.0
#define OFFSET_VOLTS 1.07
#define LEVEL 0.5

struct settings {
    struct signal_list values;
};

static const struct key keys[] = {
    {KEY(struct settings, values, key_signals),
     .doc = "The ratios x and y; 0.5, level, if not given"},
    {0},
};

static double volts(struct sim_device *device, double time)
{
    const struct settings *settings = device->config->settings;
    bool x = !(device->word & A2065_X_OFF), y = !(device->word & A2065_Y_OFF);
    unsigned signal = device->word & A2065_SIGNAL;
    double share = (signal == A2065_X_DRIVE && x) || (signal == A2065_Y_DRIVE && y);
    if (signal == A2065_CENTRE && (x || y))
        share = device_sense(device, &settings->values, !x, time, LEVEL);
    return OFFSET_VOLTS + share * DRIVE_VOLTS * sin(2 * M_PI * A2065_HERTZ * time);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    device_limit_list(config, "values", settings->values.count, 2, check->diag);
}

const struct device_model model_a2065 = {
    .name = "A2065",
    .summary = "Inclinometer",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .check = check,
    .volts = volts,
};
