/* The LWDAQ wire format: 0xA5, id, content length, content, 0x5A; integers high byte first. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    LWDAQ_PORT = 90,
    LWDAQ_START = 0xa5,
    LWDAQ_END = 0x5a,
    LWDAQ_CLOSE = 0x04, /* where a frame would start: the normal end of a connection */
    LWDAQ_HEADER = 9,
    LWDAQ_OVERHEAD = 10,
    LWDAQ_MAX_REQUEST = 4096, /* a relay's input buffer */
};

enum lwdaq_id {
    LWDAQ_VERSION_READ,
    LWDAQ_BYTE_READ, /* the 2008 specification has this and the next the other way round */
    LWDAQ_BYTE_WRITE,
    LWDAQ_STREAM_READ,
    LWDAQ_DATA_RETURN,
    LWDAQ_BYTE_POLL,
    LWDAQ_LOGIN,
    LWDAQ_CONFIG_READ,
    LWDAQ_CONFIG_WRITE,
    LWDAQ_MAC_READ,
    LWDAQ_STREAM_DELETE,
    LWDAQ_ECHO,
    LWDAQ_STREAM_WRITE,
    LWDAQ_REBOOT,
    LWDAQ_ID_COUNT
};

/* Each id uses only some of the fields. */
struct lwdaq_request {
    enum lwdaq_id id;
    uint32_t address, count;
    uint8_t value;
    const uint8_t *data;
    size_t length;
};

enum lwdaq_result {
    LWDAQ_OK,
    LWDAQ_NEED_MORE,
    LWDAQ_CLOSED,
    LWDAQ_BAD_START,
    LWDAQ_BAD_ID,
    LWDAQ_BAD_LENGTH,
    LWDAQ_BAD_END,
};

const char *lwdaq_result_text(enum lwdaq_result result);

/* Decodes the first request in `bytes`. On LWDAQ_OK, `*used` is its size and `request` borrows
 * from `bytes`. Ids 1 and 2 are told apart by their length, so both numberings are understood. */
enum lwdaq_result lwdaq_decode(const uint8_t *bytes, size_t length, struct lwdaq_request *request,
                               size_t *used);

/* Returns the size. `out` has room for LWDAQ_MAX_REQUEST bytes, and the request must fit. */
size_t lwdaq_encode(const struct lwdaq_request *request, uint8_t *out);

/* True for the requests that read or change the relay's own configuration, or restart it. */
bool lwdaq_is_administration(enum lwdaq_id id);

/* One line, such as "byte_write 0x05 0x41". Of free-form content it gives only the size, since
 * that may be a password. */
void lwdaq_describe(const struct lwdaq_request *request, char *out, size_t size);

void lwdaq_reply_header(uint8_t out[LWDAQ_HEADER], uint32_t content_length);

/* Takes in one reply of a known length, in pieces of any size. */
struct lwdaq_reply {
    uint8_t *content;
    uint32_t length;
    uint64_t taken; /* start at 0 */
};

/* Sets `*used`, and gives LWDAQ_OK once the reply is whole. */
enum lwdaq_result lwdaq_reply_feed(struct lwdaq_reply *reply, const uint8_t *bytes, size_t length,
                                   size_t *used);
