/* The A2057 input-output head. */
#include "gateway/simulator/device.h"

struct settings {
    struct signal_list values;
    double gain, offset;
};

static const struct key keys[] = {
    {KEY(struct settings, values, key_signals),
     .doc = "The volts at inputs 1 and 2; 0 if not given"},
    {KEY(struct settings, gain, key_real), .fallback = "1", .min = -2, .max = 2,
     .doc = "Of the head's amplifier; it acts on the references too"},
    {KEY(struct settings, offset, key_real), .fallback = "0", .min = -5, .max = 5,
     .doc = "Likewise, in volts"},
    {0},
};

static double volts(struct device *device, double time)
{
    const struct settings *settings = device->config->settings;
    double input = device->word & A2057_FIVE_VOLTS ? 5 : 0;
    if (device->word & (A2057_INPUT_1 | A2057_INPUT_2))
        input = device_sense(device, &settings->values, !(device->word & A2057_INPUT_1), time, 0);
    return input * (device->word & A2057_HIGH_GAIN ? A2057_GAIN : 1) * settings->gain +
           settings->offset;
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    device_limit_list(config, "values", settings->values.count, 2, check->diag);
}

const struct device_model model_a2057 = {
    .name = "A2057",
    .summary = "Input-output head: two inputs and four logic outputs",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .check = check,
    .volts = volts,
};
