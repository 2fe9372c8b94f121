/* A 32-bit value in two 16-bit registers. A is its highest byte and D its lowest. */
#pragma once

#include <stdint.h>

enum word_order { ORDER_ABCD, ORDER_CDAB, ORDER_BADC, ORDER_DCBA };

/* By enum word_order, ended by NULL. */
extern const char *const word_order_names[];

void words_put(enum word_order order, uint32_t value, uint16_t words[2]);
uint32_t words_get(enum word_order order, const uint16_t words[2]);
