/* Finding spots of light in a picture, by the method of the makers' BCAM analysis. */
#pragma once

#include "gateway/config/keys.h"
#include "gateway/instruments/products.h"

/* Of the pixels within an image's bounds. */
struct levels {
    double mean, deviation;
    double noise; /* a deviation that spots do not raise */
    uint8_t minimum, maximum, median;
    uint8_t peak; /* the maximum without hot pixels */
};

struct levels image_levels(const struct image *image);

/* The makers' threshold string, such as "10 #" or "20 $ 4 > 2". */
struct threshold {
    double amount;
    char symbol;
    uint32_t least_pixels, most_pixels; /* 0: any */
    double most_eccentricity;           /* 0: any */
};

extern const struct key_type key_threshold;

struct spot {
    struct image_spot place;
    uint32_t pixels;
    uint8_t peak;
    double brightness;
};

/* Fills `spots` with up to `most` of them, the brightest first, and returns their number. */
size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct levels *levels, struct spot *spots, size_t most);
