/* A [modbus] section. */
#pragma once

#include "adapters/common/registers/server.h"

enum framing { FRAMING_TCP, FRAMING_RTU };

/* By enum framing, ended by NULL. */
extern const char *const framing_names[];

struct modbus_settings {
    struct register_settings registers;
    uint32_t unit;
    nanos frame_gap;
    enum framing framing; /* on `listen` */
    bool echo;
};

static inline uint32_t unit_of_channel(const struct modbus_settings *settings, uint32_t channel)
{
    return settings->unit + channel / CHANNELS_PER_PAGE;
}
