/* libmodbus as a function from a request to its reply.
 *
 * The library answers on a socket, and at a bad request it sleeps and discards that socket's input.
 * So it gets a socket pair of its own, and only requests that mb_decode has passed. */
#pragma once

#include "proto/modbus.h"

/* NULL and errno on failure. */
struct library *library_new(void);
void library_free(struct library *library);

/* For a request that only reads or only writes. `values` holds its range: a byte for each bit, or
 * a word for each register. A read is answered from them, and a write is unpacked into them.
 * Returns the length of the PDU in `reply`, or 0 on failure. */
size_t library_reply_bits(struct library *library, const struct mb_request *request,
                          uint8_t *values, uint8_t *reply);
size_t library_reply_registers(struct library *library, const struct mb_request *request,
                               uint16_t *values, uint8_t *reply);
