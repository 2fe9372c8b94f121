#include "proto/sedac.h"

#include <string.h>

#include "proto/bytes.h"

enum { GROUP_BITS = 9, TAIL_BYTES = SEDAC_TELEGRAM_BYTES - 1 };

/* A byte and its odd parity bit. */
static uint32_t group(uint8_t byte)
{
    return (uint32_t)byte << 1 | !__builtin_parity(byte);
}

void sedac_encode(const struct sedac_telegram *telegram, uint8_t bytes[SEDAC_TELEGRAM_BYTES])
{
    uint8_t head = (uint8_t)(telegram->function << 6 | (unsigned)telegram->common_pulse << 5 |
                             (telegram->address >> 8 & 31u));
    uint8_t subaddress = (uint8_t)telegram->address;
    uint8_t high = (uint8_t)(telegram->data >> 8), low = (uint8_t)telegram->data;
    const uint8_t five[] = {head, subaddress, head ^ subaddress ^ high ^ low, high, low};
    uint64_t bits = 0;
    for (size_t i = 0; i < ARRAY_LEN(five); i++)
        bits = bits << GROUP_BITS | group(five[i]);
    bits <<= 3; /* the response's bit time, and the padding */
    put_be16(bytes, (uint16_t)(bits >> 32));
    put_be32(bytes + 2, (uint32_t)bits);
}

/* Both decoders take the fields, and then require that these encode to the very same bytes. */
bool sedac_decode(const uint8_t bytes[SEDAC_TELEGRAM_BYTES], struct sedac_telegram *telegram)
{
    uint64_t bits = (uint64_t)get_be16(bytes) << 32 | get_be32(bytes + 2);
    *telegram = (struct sedac_telegram){
        .function = (enum sedac_function)(bytes[0] >> 6),
        .common_pulse = bytes[0] >> 5 & 1,
        .address = (uint16_t)((bytes[0] & 31) << 8 | (uint8_t)(bits >> 31)),
        .data = (uint16_t)((uint8_t)(bits >> 13) << 8 | (uint8_t)(bits >> 4)),
    };
    uint8_t expected[SEDAC_TELEGRAM_BYTES];
    sedac_encode(telegram, expected);
    return memcmp(bytes, expected, sizeof expected) == 0;
}

void sedac_encode_reply(bool response, uint16_t data, uint8_t bytes[SEDAC_REPLY_BYTES])
{
    uint32_t groups = group((uint8_t)(data >> 8)) << GROUP_BITS | group((uint8_t)data);
    uint32_t bits = response ? (groups << 1 | 1) << 5 : 0;
    bytes[0] = (uint8_t)(bits >> 16);
    put_be16(bytes + 1, (uint16_t)bits);
}

bool sedac_decode_reply(const uint8_t bytes[SEDAC_REPLY_BYTES], uint16_t *data)
{
    *data = (uint16_t)(bytes[0] << 8 | (uint8_t)(get_be16(bytes + 1) >> 7));
    uint8_t expected[SEDAC_REPLY_BYTES];
    sedac_encode_reply(true, *data, expected);
    return memcmp(bytes, expected, sizeof expected) == 0;
}

/* Tries the old boundary first, then one lost byte, then two... Returns the bytes up to the end of
 * the telegram found, or 0. */
static size_t hunt(const uint8_t *bytes, size_t length, struct sedac_telegram *telegram)
{
    for (size_t end = MIN(length, (size_t)TAIL_BYTES + SEDAC_TELEGRAM_BYTES);
         end >= SEDAC_TELEGRAM_BYTES; end--)
        if (sedac_decode(bytes + end - SEDAC_TELEGRAM_BYTES, telegram))
            return end;
    return 0;
}

enum sedac_scan sedac_scan(struct sedac_receiver *receiver, const uint8_t *bytes, size_t length,
                           bool silent, struct sedac_telegram *telegram, size_t *used)
{
    size_t wanted = SEDAC_TELEGRAM_BYTES + (receiver->hunting ? TAIL_BYTES : 0u);
    *used = 0;
    if (length < wanted && !silent)
        return SEDAC_NEED_MORE;
    *used = hunt(bytes, MIN(length, wanted), telegram);
    bool ends_damaged = receiver->hunting && length == TAIL_BYTES;
    receiver->hunting = !*used && length >= wanted;
    if (*used)
        return SEDAC_INTACT;
    *used = receiver->hunting ? wanted - TAIL_BYTES : length;
    if (receiver->hunting)
        return SEDAC_DAMAGED;
    return ends_damaged ? SEDAC_NEED_MORE : SEDAC_FRAGMENT;
}
