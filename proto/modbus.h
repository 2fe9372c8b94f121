/* Modbus as a server meets it: requests, and their frames on TCP and on a serial line (RTU). */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    MB_MAX_PDU = 253,
    MB_MAX_READ_REGISTERS = 125,
    MB_MAX_WRITE_REGISTERS = 123,
    MB_MAX_READ_BITS = 2000,
    MB_MAX_WRITE_BITS = 1968,
    MB_TCP_HEADER = 7, /* bytes before the PDU */
    MB_RTU_HEADER = 1,
    MB_MAX_RTU_FRAME = 256,
    MB_GLITCH_BYTES = 4, /* the most noise that turning on a transmitter makes, without bias */
    MB_BROADCAST = 0,
    MB_LAST_UNIT = 247,
    MB_THIS_SERVER = 255, /* the unit id for a server that TCP has already addressed */
};

enum mb_function {
    MB_READ_COILS = 1,
    MB_READ_DISCRETE_INPUTS = 2,
    MB_READ_HOLDING_REGISTERS = 3,
    MB_READ_INPUT_REGISTERS = 4,
    MB_WRITE_COIL = 5,
    MB_WRITE_REGISTER = 6,
    MB_WRITE_COILS = 15,
    MB_WRITE_REGISTERS = 16,
    MB_WRITE_AND_READ_REGISTERS = 23,
    MB_IDENTIFY = 43,
    MB_EXCEPTION_FLAG = 0x80,
};

enum mb_exception {
    MB_OK,
    MB_ILLEGAL_FUNCTION,
    MB_ILLEGAL_ADDRESS,
    MB_ILLEGAL_VALUE,
    MB_SERVER_FAILURE,
    MB_SERVER_BUSY = 6,
    MB_NO_SUCH_UNIT = 11, /* "gateway target device failed to respond" */
};

struct mb_range {
    uint16_t first, count;
};

struct mb_request {
    const uint8_t *pdu; /* borrowed */
    size_t length;
    uint8_t function;
    struct mb_range read, write; /* count 0 where the function has none */
    const uint8_t *values;       /* to write, as on the wire */
};

/* Checks a PDU of at least one byte, in the specification's order: function, then length and
 * quantities, then addresses. After MB_OK, no range passes address 65535. */
enum mb_exception mb_decode(const uint8_t *pdu, size_t length, struct mb_request *request);

/* Each writes a PDU to `reply` and returns its length. */
size_t mb_exception_reply(uint8_t function, enum mb_exception exception, uint8_t *reply);
size_t mb_registers_reply(uint8_t function, const uint16_t *words, size_t count, uint8_t *reply);

/* `objects` are the texts with ids 0, 1, 2..., of which the first three are the basic ones.
 * Together they must fit one reply. May answer with an exception. */
size_t mb_identity_reply(const struct mb_request *request, const char *const *objects, size_t count,
                         uint8_t *reply);

enum mb_scan { MB_NEED_MORE, MB_FRAME, MB_FOREIGN, MB_DAMAGED };

struct mb_frame {
    size_t used; /* bytes of input to drop; 0 with MB_NEED_MORE */
    uint16_t transaction;
    uint8_t unit;
    const uint8_t *pdu; /* borrowed */
    size_t length;
};

/* After MB_DAMAGED the stream has lost its boundaries for good. */
enum mb_scan mb_tcp_scan(const uint8_t *bytes, size_t length, struct mb_frame *frame);

/* Finds the next request for `units` or for all. Frames are found by their length and checksum,
 * because a host cannot time gaps of a few characters. `silent` says that the line has been quiet
 * since the last byte, which ends noise and frames of unknown length. */
enum mb_scan mb_rtu_scan(const uint8_t *bytes, size_t length, bool silent, struct mb_range units,
                         struct mb_frame *frame);

/* Whether these bytes are exactly one well-formed RTU request. */
bool mb_rtu_is_request(const uint8_t *frame, size_t size);

/* Each completes a frame around a PDU that is already in place, and returns the frame's length. */
size_t mb_tcp_wrap(uint8_t *frame, uint16_t transaction, uint8_t unit, size_t pdu_length);
size_t mb_rtu_wrap(uint8_t *frame, uint8_t unit, size_t pdu_length);
