#include "proto/word_order.h"

#include <stddef.h>

const char *const word_order_names[] = {"ABCD", "CDAB", "BADC", "DCBA", NULL};

/* Its own inverse. */
static uint32_t reorder(enum word_order order, uint32_t value)
{
    if (order == ORDER_CDAB || order == ORDER_DCBA)
        value = value << 16 | value >> 16;
    if (order == ORDER_BADC || order == ORDER_DCBA)
        value = (value & 0x00FF00FF) << 8 | (value >> 8 & 0x00FF00FF);
    return value;
}

void words_put(enum word_order order, uint32_t value, uint16_t words[2])
{
    value = reorder(order, value);
    words[0] = (uint16_t)(value >> 16);
    words[1] = (uint16_t)value;
}

uint32_t words_get(enum word_order order, const uint16_t words[2])
{
    return reorder(order, (uint32_t)words[0] << 16 | words[1]);
}
