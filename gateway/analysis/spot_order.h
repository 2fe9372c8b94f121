/* How a BCAM's spots get their numbers. */
#pragma once

#include "gateway/analysis/spots.h"

enum spot_order {
    ORDER_X,
    ORDER_Y,
    ORDER_BRIGHTNESS,
    ORDER_SOURCE, /* each has a picture of its own */
    ORDER_FALLING_X,
    ORDER_FALLING_Y,
    ORDER_PEAK,
    ORDER_SIZE,
};

extern const char *const spot_order_names[];

void sort_spots(enum spot_order order, struct spot *spots, size_t count);

/* Whether two spots are so nearly level in this order that they could trade numbers from one
 * reading to the next. */
bool spots_could_swap(enum spot_order order, const struct spot *a, const struct spot *b);
