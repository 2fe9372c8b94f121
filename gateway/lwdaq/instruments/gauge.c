/* Any resistive sensor, such as a strain gauge, with the values of the references given. */
#include "gateway/lwdaq/instruments/resistance.h"

#define SAMPLE_PERIOD (147 * MICROSECOND) /* a block of 50 ms */

static const struct key keys[] = {
    RESISTANCE_KEYS,
    {KEY(struct resistance_settings, bottom, key_real), .fallback = "15.38",
     .doc = "The reading that the bottom reference stands for"},
    {KEY(struct resistance_settings, top, key_real), .fallback = "25.69",
     .doc = "Likewise for the top one"},
    {0},
};

static void describe(struct description *description)
{
    const struct resistance_settings *settings = description->instrument->settings;
    if (settings->bottom == settings->top)
        describe_error(description, "top", "it equals bottom; give the two references' own values");
    const struct section *section = description->instrument->section;
    bool own_scale = section_find(section, "bottom") || section_find(section, "top");
    resistance_describe(description, own_scale ? "" : "degC");
}

static enum step_verdict step(struct step *step)
{
    return resistance_step(step, SAMPLE_PERIOD);
}

const struct instrument_type type_gauge = {
    .name = "gauge",
    .keys = keys,
    .settings_size = sizeof(struct resistance_settings),
    .state_size = sizeof(struct resistance_state),
    .has_fields = true,
    .describe = describe,
    .step = step,
};
