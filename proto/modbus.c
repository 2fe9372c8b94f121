#include "proto/modbus.h"

#include <string.h>

#include "proto/bytes.h"

enum { COIL_ON = 0xFF00, RTU_OVERHEAD = 3, RTU_SHORTEST = 4, CRC_START = 0xFFFF };
enum { MEI_DEVICE_ID = 14, BASIC_OBJECTS = 3, CONFORMITY_REGULAR_AND_SINGLE = 0x82 };
enum { IDENTIFY_BASIC = 1, IDENTIFY_ONE = 4 };

/* A request is `fixed` bytes. If `value_bits` is set, the last of them counts those that follow. */
static const struct shape {
    uint8_t fixed, value_bits;
    uint16_t max_read, max_written;
} shapes[] = {
    [MB_READ_COILS] = {5, .max_read = MB_MAX_READ_BITS},
    [MB_READ_DISCRETE_INPUTS] = {5, .max_read = MB_MAX_READ_BITS},
    [MB_READ_HOLDING_REGISTERS] = {5, .max_read = MB_MAX_READ_REGISTERS},
    [MB_READ_INPUT_REGISTERS] = {5, .max_read = MB_MAX_READ_REGISTERS},
    [MB_WRITE_COIL] = {5, .max_written = 1},
    [MB_WRITE_REGISTER] = {5, .max_written = 1},
    [MB_WRITE_COILS] = {6, 1, .max_written = MB_MAX_WRITE_BITS},
    [MB_WRITE_REGISTERS] = {6, 16, .max_written = MB_MAX_WRITE_REGISTERS},
    [MB_WRITE_AND_READ_REGISTERS] = {10, 16, MB_MAX_READ_REGISTERS, 121},
    [MB_IDENTIFY] = {.fixed = 4},
};

static const struct shape *shape_of(uint8_t function)
{
    return function < ARRAY_LEN(shapes) && shapes[function].fixed ? &shapes[function] : NULL;
}

/* How long the request at `pdu` says it is, as far as `available` bytes can tell. */
static size_t stated_length(const struct shape *shape, const uint8_t *pdu, size_t available)
{
    bool counted = shape->value_bits && available >= shape->fixed;
    return shape->fixed + (counted ? pdu[shape->fixed - 1] : 0u);
}

static bool take_range(const uint8_t *bytes, uint16_t most, struct mb_range *range)
{
    *range = (struct mb_range){get_be16(bytes), get_be16(bytes + 2)};
    return range->count >= 1 && range->count <= most;
}

static bool take_fields(const struct shape *shape, struct mb_request *request)
{
    const uint8_t *next = request->pdu + 1;
    if (shape->max_read) {
        if (!take_range(next, shape->max_read, &request->read))
            return false;
        next += 4;
    }
    if (shape->value_bits) {
        request->values = next + 5;
        return take_range(next, shape->max_written, &request->write) &&
               next[4] == (request->write.count * shape->value_bits + 7) / 8;
    }
    if (shape->max_written) {
        request->write = (struct mb_range){get_be16(next), 1};
        request->values = next + 2;
        uint16_t value = get_be16(request->values);
        return request->function != MB_WRITE_COIL || value == 0 || value == COIL_ON;
    }
    return true;
}

static bool passes_the_end(struct mb_range range)
{
    return range.first + range.count > UINT16_MAX + 1;
}

enum mb_exception mb_decode(const uint8_t *pdu, size_t length, struct mb_request *request)
{
    *request = (struct mb_request){.pdu = pdu, .length = length, .function = pdu[0]};
    const struct shape *shape = shape_of(pdu[0]);
    if (!shape || (pdu[0] == MB_IDENTIFY && length > 1 && pdu[1] != MEI_DEVICE_ID))
        return MB_ILLEGAL_FUNCTION;
    if (length != stated_length(shape, pdu, length) || !take_fields(shape, request))
        return MB_ILLEGAL_VALUE;
    if (passes_the_end(request->read) || passes_the_end(request->write))
        return MB_ILLEGAL_ADDRESS;
    return MB_OK;
}

size_t mb_exception_reply(uint8_t function, enum mb_exception exception, uint8_t *reply)
{
    reply[0] = function | MB_EXCEPTION_FLAG;
    reply[1] = (uint8_t)exception;
    return 2;
}

size_t mb_registers_reply(uint8_t function, const uint16_t *words, size_t count, uint8_t *reply)
{
    reply[0] = function;
    reply[1] = (uint8_t)(2 * count);
    for (size_t i = 0; i < count; i++)
        put_be16(reply + 2 + 2 * i, words[i]);
    return 2 + 2 * count;
}

size_t mb_identity_reply(const struct mb_request *request, const char *const *objects, size_t count,
                         uint8_t *reply)
{
    uint8_t code = request->pdu[2];
    size_t first = request->pdu[3], end = code == IDENTIFY_BASIC ? BASIC_OBJECTS : count;
    if (code < IDENTIFY_BASIC || code > IDENTIFY_ONE)
        return mb_exception_reply(MB_IDENTIFY, MB_ILLEGAL_VALUE, reply);
    if (code == IDENTIFY_ONE && first >= count)
        return mb_exception_reply(MB_IDENTIFY, MB_ILLEGAL_ADDRESS, reply);
    if (code == IDENTIFY_ONE)
        end = first + 1;
    if (first >= end) /* a listing from an unknown object starts over */
        first = 0;

    const uint8_t head[] = {
        MB_IDENTIFY, MEI_DEVICE_ID,         code, CONFORMITY_REGULAR_AND_SINGLE, 0,
        0,           (uint8_t)(end - first)};
    memcpy(reply, head, sizeof head);
    size_t length = sizeof head;
    for (size_t id = first; id < end; id++) {
        size_t size = strlen(objects[id]);
        reply[length++] = (uint8_t)id;
        reply[length++] = (uint8_t)size;
        memcpy(reply + length, objects[id], size);
        length += size;
    }
    return length;
}

enum mb_scan mb_tcp_scan(const uint8_t *bytes, size_t length, struct mb_frame *frame)
{
    *frame = (struct mb_frame){0};
    if (length < MB_TCP_HEADER - 1)
        return MB_NEED_MORE;
    size_t rest = get_be16(bytes + 4); /* the unit id and the PDU */
    if (get_be16(bytes + 2) != 0 || rest < 2 || rest > MB_MAX_PDU + 1) {
        frame->used = length;
        return MB_DAMAGED;
    }
    size_t size = MB_TCP_HEADER - 1 + rest;
    if (length < size)
        return MB_NEED_MORE;
    *frame = (struct mb_frame){size, get_be16(bytes), bytes[6], bytes + MB_TCP_HEADER, rest - 1};
    return MB_FRAME;
}

size_t mb_tcp_wrap(uint8_t *frame, uint16_t transaction, uint8_t unit, size_t pdu_length)
{
    put_be16(frame, transaction);
    put_be16(frame + 2, 0);
    put_be16(frame + 4, (uint16_t)(pdu_length + 1));
    frame[6] = unit;
    return MB_TCP_HEADER + pdu_length;
}

/* A frame's CRC, taken over its own checksum too, is 0. */
static uint16_t crc_add(uint16_t crc, const uint8_t *bytes, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = (uint16_t)(crc >> 1 ^ (crc & 1 ? 0xA001 : 0));
    }
    return crc;
}

size_t mb_rtu_wrap(uint8_t *frame, uint8_t unit, size_t pdu_length)
{
    frame[0] = unit;
    put_le16(frame + 1 + pdu_length, crc_add(CRC_START, frame, 1 + pdu_length));
    return pdu_length + RTU_OVERHEAD;
}

static bool is_intact(const uint8_t *bytes, size_t size)
{
    return size >= RTU_SHORTEST && size <= MB_MAX_RTU_FRAME && crc_add(CRC_START, bytes, size) == 0;
}

bool mb_rtu_is_request(const uint8_t *frame, size_t size)
{
    struct mb_request request;
    return is_intact(frame, size) && mb_decode(frame + 1, size - RTU_OVERHEAD, &request) == MB_OK;
}

static bool is_for(struct mb_range units, uint8_t unit)
{
    return unit == MB_BROADCAST || (unit >= units.first && unit - units.first < units.count);
}

/* The size of the intact request of a known function at `bytes`, or 0. */
static size_t request_size(const uint8_t *bytes, size_t length)
{
    const struct shape *shape = length >= RTU_SHORTEST ? shape_of(bytes[1]) : NULL;
    size_t size = shape ? stated_length(shape, bytes + 1, length - 1) + RTU_OVERHEAD : 0;
    return size <= length && is_intact(bytes, size) ? size : 0;
}

/* The size of the shortest run at `bytes` that ends in its checksum, or 0. */
static size_t checked_size(const uint8_t *bytes, size_t length)
{
    uint16_t crc = CRC_START;
    for (size_t size = 1; size <= MIN(length, (size_t)MB_MAX_RTU_FRAME); size++) {
        crc = crc_add(crc, bytes + size - 1, 1);
        if (crc == 0 && size >= RTU_SHORTEST)
            return size;
    }
    return 0;
}

/* A master waits for an answer before it sends again, so if noise hides several requests, only the
 * last is still wanted. Bytes inside another unit's frame are never taken for a request. */
static size_t noise_before_request(const uint8_t *bytes, size_t length, struct mb_range units)
{
    size_t noise = length;
    for (size_t start = 1; start < length;) {
        bool ours = is_for(units, bytes[start]);
        size_t size = request_size(bytes + start, length - start);
        if (!size && !ours && start <= MB_GLITCH_BYTES)
            size = checked_size(bytes + start, length - start);
        if (size)
            noise = ours ? start : length;
        start += MAX(size, (size_t)1);
    }
    return noise;
}

enum mb_scan mb_rtu_scan(const uint8_t *bytes, size_t length, bool silent, struct mb_range units,
                         struct mb_frame *frame)
{
    *frame = (struct mb_frame){0};
    if (length == 0)
        return MB_NEED_MORE;
    bool ours = is_for(units, bytes[0]);
    size_t size = request_size(bytes, length);
    if (!size && !ours)
        size = checked_size(bytes, length);
    if (!size && silent && is_intact(bytes, length))
        size = length;
    if (size) {
        *frame = (struct mb_frame){size, 0, bytes[0], bytes + 1, size - RTU_OVERHEAD};
        return ours && !(bytes[1] & MB_EXCEPTION_FLAG) ? MB_FRAME : MB_FOREIGN;
    }
    if (silent)
        frame->used = noise_before_request(bytes, length, units);
    else if (length > 2 * MB_MAX_RTU_FRAME)
        frame->used = length - MB_MAX_RTU_FRAME;
    return frame->used ? MB_DAMAGED : MB_NEED_MORE;
}
