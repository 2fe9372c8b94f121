/* The bounds of a configuration. */
#pragma once

enum {
    CONFIG_MAX_BYTES = 16 << 20,
    MAX_DRIVERS = 256,
    MAX_INSTRUMENTS = 20000,
    MAX_CHANNELS = 64000,
    MAX_ADAPTERS = 32,
    MAX_NAME = 63,
    MAX_UNIT = 31,
    MAX_DESCRIPTION = 200,
    DRIVERS_IN_CRATE = 20,
};
