/* The STAR TOF high-level protocol (HLP), and lwgate's addresses in it. See docs/can.md. */
#pragma once

#include "proto/can_message.h"
#include "proto/operation.h"

enum hlp_command {
    HLP_DATA = 1,
    HLP_WRITE,
    HLP_WRITE_REPLY,
    HLP_READ,
    HLP_READ_REPLY,
    HLP_ALERT = 7,
};

enum {
    HLP_FIRST_BOARD = 0x10,
    HLP_BOARDS = 8,
    HLP_FIRST_CONTROLLER = 0x20,
    HLP_LAST_CONTROLLER = 0x3F,
    HLP_HUB = 0x40,
    HLP_BROADCAST = 0x7F,
};

/* The first byte of a request, a reply or an alert. */
enum hlp_address {
    HLP_BLOCK_START = 0x10,
    HLP_BLOCK_DATA = 0x20,
    HLP_BLOCK_END = 0x30,
    HLP_CHANNEL = 0x60, /* written, it acquires an instrument */
    HLP_OUTCOME = 0x61,
    HLP_RESULT = 0x62,
    HLP_DRIVER = 0x63, /* a register; in an alert, the link */
    HLP_JOB = 0x64,
    HLP_LOOP = 0x65,
    HLP_OPERATE = 0x66,
    HLP_HEALTH = 0x67,
    HLP_BOARD_STATUS = 0xB0,
    HLP_FIRMWARE = 0xB1,
    HLP_SERIAL = 0xB2,
    HLP_SWITCHES = 0xB3,
    HLP_STATE = 0xB4,
    HLP_UPTIME = 0xB5,
    HLP_STARTED = 0xFF,
};

/* The second byte of a write reply. */
enum hlp_status {
    HLP_OK,
    HLP_INVALID,
    HLP_NO_BLOCK,
    HLP_OVERRUN,
    HLP_UNKNOWN_TARGET,
    HLP_WRONG_LENGTH = 6,
    HLP_RESULT_BASE = 0x10, /* plus an operation's code */
};

/* What a node of lwgate stands for. A serial number is HLP_MAKER, then this. */
enum hlp_role { ROLE_HUB = 1, ROLE_DRIVER = 2, ROLE_SOCKET = 4, ROLE_TRAY = 8 };
#define HLP_MAKER "LWG"

/* The meaning of an id. */
struct hlp_route {
    uint8_t node, command;
    uint8_t via; /* the tray controller in an extended id; 0 for a standard id */
};

/* False for an id that no node may use. */
bool hlp_decode_route(const struct can_message *message, struct hlp_route *route);

/* A frame with the route's id and `length` (up to 8) bytes. */
struct can_message hlp_message(struct hlp_route route, const uint8_t *data, unsigned length);

/* The odd commands travel towards the host. */
static inline bool hlp_goes_up(unsigned command)
{
    return command % 2 == 1 && command <= HLP_ALERT;
}

/* Of a channel. A read reply does not carry `count`. */
struct hlp_reading {
    uint16_t channel;
    uint8_t status, count;
    float value;
};

void hlp_put_read_reply(uint8_t data[CAN_MESSAGE_BYTES], const struct hlp_reading *reading);
void hlp_put_data(uint8_t data[CAN_MESSAGE_BYTES], const struct hlp_reading *reading);
struct hlp_reading hlp_get_read_reply(const uint8_t data[CAN_MESSAGE_BYTES]);
struct hlp_reading hlp_get_data(const uint8_t data[CAN_MESSAGE_BYTES]);

enum { HLP_BLOCK_BYTES = 256, HLP_OPERATION_BYTES = 2 * OPERATION_WORDS };

/* The receiving end of a block transfer. Zeroed, it holds no block. */
struct hlp_block {
    enum { BLOCK_NONE, BLOCK_OPEN, BLOCK_ENDED } state;
    uint16_t length;
    uint8_t bytes[HLP_BLOCK_BYTES];
};

void hlp_block_start(struct hlp_block *block);
enum hlp_status hlp_block_add(struct hlp_block *block, const uint8_t *bytes, unsigned count);
enum hlp_status hlp_block_end(struct hlp_block *block);
uint32_t hlp_sum(const uint8_t *bytes, unsigned count);

struct operation hlp_get_operation(const uint8_t bytes[HLP_OPERATION_BYTES]);
void hlp_put_operation(uint8_t bytes[HLP_OPERATION_BYTES], const struct operation *operation);

/* The status byte that reports an operation's code. */
uint8_t hlp_status_of(enum result_code code);

/* Each gives "unknown" for a number that has no name. */
const char *hlp_command_name(unsigned command);
const char *hlp_status_name(unsigned status);
const char *hlp_role_name(unsigned role);
