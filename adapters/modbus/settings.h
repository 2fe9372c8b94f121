/* A [modbus] section. */
#pragma once

#include "gateway/registers/server.h"

struct modbus_settings {
    struct register_settings registers;
    uint32_t unit;
    nanos frame_gap;
};

static inline uint32_t unit_of_channel(const struct modbus_settings *settings, uint32_t channel)
{
    return settings->unit + channel / CHANNELS_PER_PAGE;
}
