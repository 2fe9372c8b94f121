/* Turns sections into a configuration, one file for each kind of section. */
#pragma once

#include "gateway/config/config.h"

struct loader {
    struct config *config;
    const struct catalogue *catalogue;
    struct section *sections;
    struct diag *diag;
};

void load_drivers(struct loader *loader);
void load_instruments(struct loader *loader);
void load_adapters(struct loader *loader);

/* After the instruments' durations and max_age are known. */
void check_adapters(struct loader *loader);

/* Works out durations, each relay's load and the default max_age; warns of what cannot fit. */
void load_forecast(struct loader *loader);

/* For the reference pages. */
extern const struct key gateway_keys[], driver_keys[], relay_keys[], simulated_driver_keys[],
    simulated_relay_keys[], instrument_keys[], instrument_place_keys[], instrument_period_keys[],
    channel_keys[];
