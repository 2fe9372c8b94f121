/* Finding spots of light in a picture, by the method of the makers' BCAM analysis. */
#pragma once

#include "gateway/analysis/threshold.h"

struct spot {
    struct image_spot position;
    uint32_t pixels;
    uint8_t peak;
    int height; /* of its peak above the median */
    double brightness;
    double shift; /* of its centroid, in pixels, if the threshold were one count lower */
};

/* Fills `spots` with up to `most` of them, the brightest first, and returns their number. */
size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct image_levels *levels, struct spot *spots, size_t most);

/* How a BCAM's spots get their numbers. */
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
