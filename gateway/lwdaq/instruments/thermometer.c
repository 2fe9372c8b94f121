/* Platinum sensors, on the straight line through the head's references. */
#include "gateway/lwdaq/instruments/resistance.h"

static const struct key keys[] = {RESISTANCE_KEYS, {0}};

static void describe(struct description *description)
{
    struct resistance_settings *settings = description->instrument->settings;
    settings->bottom = RTD_BOTTOM_DEGC;
    settings->top = RTD_TOP_DEGC;
    resistance_describe(description, "degC");
}

static enum step_verdict step(struct step *step)
{
    return resistance_step(step, USUAL_BLOCK.period);
}

const struct instrument_type type_thermometer = {
    .name = "thermometer",
    .keys = keys,
    .settings_size = sizeof(struct resistance_settings),
    .state_size = sizeof(struct resistance_state),
    .has_fields = true,
    .describe = describe,
    .step = step,
};
