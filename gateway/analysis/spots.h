/* Finding spots of light in a picture, by the method of the makers' BCAM analysis. */
#pragma once

#include "gateway/analysis/threshold.h"

struct spot {
    struct image_spot place;
    uint32_t pixels;
    uint8_t peak;
    int height; /* of its peak above the median */
    double brightness;
    double shift; /* of its centroid, in pixels, if the threshold were one count lower */
};

/* Fills `spots` with up to `most` of them, the brightest first, and returns their number. */
size_t find_spots(const struct image *image, const struct threshold *threshold,
                  const struct levels *levels, struct spot *spots, size_t most);
