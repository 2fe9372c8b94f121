/* Requests and replies in their frames: Modbus TCP, and RTU on a serial line or over TCP. */
#pragma once

#include "adapters/modbus/functions.h"
#include "adapters/modbus/settings.h"
#include "gateway/base/throttle.h"

struct modbus {
    struct register_server server;
    const struct modbus_settings *settings;
    struct library *library;
    struct throttle framing_log, echo_log;
};

struct stream_protocol framing_for_listen(struct modbus *modbus);
struct stream_protocol framing_for_serial(struct modbus *modbus);
