/* The Modbus functions, whatever carried the request. */
#pragma once

#include "adapters/common/registers/server.h"
#include "adapters/modbus/library.h"

struct modbus_call {
    const struct register_server *server;
    struct library *library;
    uint32_t page;
    const char *peer;
    uint8_t *reply; /* room for MB_MAX_PDU */
};

/* Does what the PDU asks, or nothing. Returns the length of the reply, which may be an exception.
 */
size_t functions_answer(const struct modbus_call *call, const uint8_t *pdu, size_t length);
