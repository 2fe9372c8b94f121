/* One [modbus] section: its settings, and what the files of this adapter offer each other. */
#pragma once

#include "adapters/common/registers/server.h"
#include "gateway/base/log.h"
#include "gateway/config/adapter.h"
#include "proto/modbus.h"

enum modbus_framing { FRAMING_TCP, FRAMING_RTU };

/* By enum modbus_framing, ended by NULL. */
extern const char *const framing_names[];

struct modbus_settings {
    struct register_settings registers;
    uint32_t unit;
    nanos frame_gap;
    enum modbus_framing framing; /* on `listen` */
    bool echo;
};

static inline uint32_t unit_of_channel(const struct modbus_settings *settings, uint32_t channel)
{
    return settings->unit + channel / CHANNELS_PER_PAGE;
}

struct modbus_server {
    struct register_server server;
    const struct modbus_settings *settings;
    struct libmodbus *library;
    struct throttle framing_log, echo_log;
};

struct stream_protocol framing_for_listen(struct modbus_server *modbus);
struct stream_protocol framing_for_serial(struct modbus_server *modbus);

/* The libmodbus context that builds replies. NULL and errno on failure. */
struct libmodbus *libmodbus_new(void);
void libmodbus_free(struct libmodbus *library);

struct modbus_call {
    const struct register_server *server;
    struct libmodbus *library;
    uint32_t page;
    const char *peer;
    uint8_t *reply; /* room for MB_MAX_PDU */
};

/* Does what the PDU asks, or nothing. Returns the length of the reply or exception. */
size_t modbus_answer(const struct modbus_call *call, const uint8_t *pdu, size_t length);

/* The files from which a control system learns the addresses. */
bool modbus_export_csv(const struct export_request *request);
bool modbus_export_epics(const struct export_request *request);
