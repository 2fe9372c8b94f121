/* Groups of bright pixels that touch by edges or corners, within an image's bounds. */
#pragma once

#include "gateway/analysis/image.h"

struct cluster {
    const uint32_t *places; /* indices in the image's pixels; valid during the visit */
    uint32_t count;
    struct bounds box;
};

/* Visits each cluster of pixels above the threshold, in the order of their first pixels. */
void visit_clusters(const struct image *image, int threshold,
                    void (*visit)(void *context, const struct cluster *cluster), void *context);
