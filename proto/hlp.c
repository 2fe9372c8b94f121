#include "proto/hlp.h"

#include <assert.h>
#include <string.h>

#include "proto/bytes.h"

enum { EXTENSION_BITS = 18, CONTROLLER_MASK = 0x3F };

bool hlp_decode_route(const struct can_message *message, struct hlp_route *route)
{
    uint32_t standard = message->extended ? message->id >> EXTENSION_BITS : message->id;
    *route = (struct hlp_route){
        .node = (uint8_t)(standard >> 4),
        .command = standard & 15,
        /* As in a real tray controller, the other twelve bits of the extension do not count. */
        .via = message->extended ? message->id & CONTROLLER_MASK : 0,
    };
    return route->node != 0 && (!message->extended || route->via != 0);
}

struct can_message hlp_message(struct hlp_route route, const uint8_t *data, unsigned length)
{
    assert(length <= CAN_MESSAGE_BYTES);
    uint32_t standard = (uint32_t)route.node << 4 | route.command;
    struct can_message message = {
        .id = route.via ? standard << EXTENSION_BITS | route.via : standard,
        .extended = route.via != 0,
        .length = (uint8_t)length,
    };
    if (length)
        memcpy(message.data, data, length);
    return message;
}

void hlp_put_read_reply(uint8_t data[CAN_MESSAGE_BYTES], const struct hlp_reading *reading)
{
    data[0] = HLP_CHANNEL;
    put_le16(data + 1, reading->channel);
    put_le32(data + 3, float_bits(reading->value));
    data[7] = reading->status;
}

void hlp_put_data(uint8_t data[CAN_MESSAGE_BYTES], const struct hlp_reading *reading)
{
    put_le16(data, reading->channel);
    data[2] = reading->status;
    data[3] = reading->count;
    put_le32(data + 4, float_bits(reading->value));
}

struct hlp_reading hlp_get_read_reply(const uint8_t data[CAN_MESSAGE_BYTES])
{
    return (struct hlp_reading){get_le16(data + 1), data[7], 0,
                                float_from_bits(get_le32(data + 3))};
}

struct hlp_reading hlp_get_data(const uint8_t data[CAN_MESSAGE_BYTES])
{
    return (struct hlp_reading){get_le16(data), data[2], data[3],
                                float_from_bits(get_le32(data + 4))};
}

void hlp_block_start(struct hlp_block *block)
{
    block->state = BLOCK_OPEN;
    block->length = 0;
}

enum hlp_status hlp_block_add(struct hlp_block *block, const uint8_t *bytes, unsigned count)
{
    if (block->state != BLOCK_OPEN)
        return HLP_NO_BLOCK;
    unsigned taken = MIN(count, (unsigned)(HLP_BLOCK_BYTES - block->length));
    memcpy(block->bytes + block->length, bytes, taken);
    block->length = (uint16_t)(block->length + taken);
    return taken == count ? HLP_OK : HLP_OVERRUN;
}

enum hlp_status hlp_block_end(struct hlp_block *block)
{
    if (block->state != BLOCK_OPEN)
        return HLP_NO_BLOCK;
    block->state = BLOCK_ENDED;
    return HLP_OK;
}

uint32_t hlp_sum(const uint8_t *bytes, unsigned count)
{
    uint32_t sum = 0;
    for (unsigned i = 0; i < count; i++)
        sum += bytes[i];
    return sum;
}

/* Words 6-7 and 8-9 are 32-bit fields, which travel low word first. */
static size_t word_offset(size_t word)
{
    return 2 * (word >= 6 && word <= 9 ? word ^ 1 : word);
}

struct operation hlp_get_operation(const uint8_t bytes[HLP_OPERATION_BYTES])
{
    uint16_t words[OPERATION_WORDS];
    for (size_t i = 0; i < OPERATION_WORDS; i++)
        words[i] = get_le16(bytes + word_offset(i));
    return operation_from_words(words);
}

void hlp_put_operation(uint8_t bytes[HLP_OPERATION_BYTES], const struct operation *operation)
{
    uint16_t words[OPERATION_WORDS];
    operation_to_words(operation, words);
    for (size_t i = 0; i < OPERATION_WORDS; i++)
        put_le16(bytes + word_offset(i), words[i]);
}

uint8_t hlp_status_of(enum result_code code)
{
    return (uint8_t)(code == RESULT_DONE ? HLP_OK : HLP_RESULT_BASE + code);
}

static const char *name_among(const char *const *names, size_t count, unsigned number)
{
    return number < count && names[number] ? names[number] : "unknown";
}

const char *hlp_command_name(unsigned command)
{
    static const char *const names[] = {NULL,         "data", "write", "write-reply", "read",
                                        "read-reply", NULL,   "alert", "diagnostic"};
    return name_among(names, ARRAY_LEN(names), command);
}

const char *hlp_status_name(unsigned status)
{
    static const char *const names[] = {"ok",           "invalid",        "no-block",
                                        "overrun",      "unknown-target", "bad-checksum",
                                        "wrong-length", "tdc-differs",    "memory-differs",
                                        "fpga-timeout", "bad-address"};
    if (status >= HLP_RESULT_BASE)
        return result_name((enum result_code)(status - HLP_RESULT_BASE));
    return name_among(names, ARRAY_LEN(names), status);
}

const char *hlp_role_name(unsigned role)
{
    static const char *const names[] = {[ROLE_HUB] = "hub",
                                        [ROLE_DRIVER] = "driver",
                                        [ROLE_SOCKET] = "socket",
                                        [ROLE_TRAY] = "tray"};
    return name_among(names, ARRAY_LEN(names), role);
}
