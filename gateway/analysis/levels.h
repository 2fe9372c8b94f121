/* The statistics of a picture's brightness. */
#pragma once

#include "gateway/analysis/image.h"

/* Of the pixels within an image's bounds. */
struct levels {
    double mean, deviation;
    double noise; /* a deviation that spots do not raise */
    uint8_t minimum, maximum, median;
    uint8_t peak; /* the maximum without hot pixels */
};

struct levels image_levels(const struct image *image);

/* How far a spot's peak must lie above the median. */
double levels_least_contrast(const struct levels *levels);

uint8_t image_maximum(const struct image *image, const struct bounds *box);

bool is_hot_pixel(const struct image *image, int row, int column, int background);
