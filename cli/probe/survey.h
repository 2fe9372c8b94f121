/* What a probe has found, and that as a configuration. */
#pragma once

#include "gateway/engine/engine.h"
#include "gateway/lwdaq/relay/link/census.h"

struct survey {
    const char *address, *password_file;
    struct census census;
    uint8_t loops[DRIVERS_IN_CRATE][DEVICE_ADDRESSES];
};

/* The sections of one driver and of the instrument that reads its supplies. */
void survey_print_driver(const struct survey *survey, size_t driver, FILE *out);

/* All of it, on stdout. `engine` runs those sections, and has measured. */
void survey_print(const struct survey *survey, const struct engine *engine);
