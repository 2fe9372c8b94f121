/* The statistics of a picture's brightness. */
#pragma once

#include "gateway/analysis/image.h"

/* Of the pixels within an image's bounds. */
struct image_levels {
    double mean, deviation;
    double noise; /* a deviation that spots do not raise */
    uint8_t minimum, maximum, median;
    uint8_t peak;                              /* the maximum without hot pixels */
    uint8_t raw_minimum, raw_median, raw_peak; /* before any subtraction */
};

struct image_levels image_levels(const struct image *image);

/* The same if `whole` is NULL. Otherwise only some rows of the image are known, and all but its
 * peaks is taken from those levels of an earlier, whole picture. */
struct image_levels image_levels_with(const struct image *image, const struct image_levels *whole);

/* How far a spot's peak must lie above the median. */
double levels_min_contrast(const struct image_levels *levels);

uint8_t image_maximum(const struct image *image, const struct bounds *box);

/* How alike two pictures of one size are, in the box and the pixels around it; 1 at the most. */
double image_correlation(const struct image *a, const struct image *b, struct bounds box);

/* The analysis of a plain camera gives these statistics as its readings. */
enum camera_reading { CAMERA_MEAN, CAMERA_STDEV, CAMERA_MAX, CAMERA_MIN };

void analyse_camera(const struct image *image, struct findings *findings);
