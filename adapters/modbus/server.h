/* One [modbus] section: its settings, and what the files of this adapter offer each other. */
#pragma once

#include "adapters/common/registers/server.h"
#include "adapters/common/site_map.h"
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
    const char *map_file;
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
    struct mapped_output *outputs; /* a list of those that have been written through a map */
    struct name_index output_names;
};

struct stream_protocol framing_for_listen(struct modbus_server *modbus);
struct stream_protocol framing_for_serial(struct modbus_server *modbus);

/* The libmodbus context that builds replies. NULL and errno on failure. */
struct libmodbus *libmodbus_new(void);
void libmodbus_free(struct libmodbus *library);

struct modbus_call {
    struct modbus_server *modbus;
    uint32_t page;
    const char *peer;
    uint8_t *reply; /* room for MB_MAX_PDU */
};

/* Does what the PDU asks, or nothing. Returns the length of the reply or exception. */
size_t modbus_answer(const struct modbus_call *call, const uint8_t *pdu, size_t length);

/* For a section with a `map_file`. */

/* Whether the range has at least one register of a field. */
bool mapped_covers(const struct modbus_server *modbus, struct mb_range range);

/* One snapshot. Gaps read 0. */
void mapped_read(const struct modbus_server *modbus, struct mb_range range, uint16_t *words);

/* Checks all the fields before it acts on any. It does not wait for the hardware. */
enum mb_exception mapped_write(struct modbus_server *modbus, struct mb_range range,
                               const uint16_t *words, const char *peer);
void mapped_free_outputs(struct modbus_server *modbus);

/* The files from which a control system learns the addresses. */
bool modbus_export_csv(const struct export_request *request);
bool modbus_export_epics(const struct export_request *request);
