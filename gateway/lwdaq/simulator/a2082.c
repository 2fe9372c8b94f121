/* The temperature sensors of the A2082 bar head. */
#include "gateway/lwdaq/simulator/rtd.h"

struct settings {
    struct rtd_settings rtd;
};

static const struct key keys[] = {RTD_MODEL_KEYS(struct settings), {0}};

static struct rtd_circuit circuit_of(struct device *device)
{
    return (struct rtd_circuit){device, RTD_A2082, device->config->settings, device->state, 0};
}

static void command(struct device *device, uint16_t word, double time)
{
    rtd_command(circuit_of(device), word, time);
}

static double volts(struct device *device, double time)
{
    return rtd_volts(circuit_of(device), time);
}

static void check(const struct device_config *config, const struct device_check *check)
{
    const struct settings *settings = config->settings;
    rtd_check(&settings->rtd, RTD_A2082, config, check->diag);
}

const struct device_model model_a2082 = {
    .name = "A2082",
    .summary = "Bar head: eight temperature sensors. Its cameras are not simulated",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct rtd_state),
    .check = check,
    .command = command,
    .volts = volts,
};
