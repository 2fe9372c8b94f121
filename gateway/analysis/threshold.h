/* The makers' threshold string, such as "10 #" or "20 $ 4 > 2", and the clusters of pixels that
 * it selects. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/analysis/levels.h"
#include "gateway/config/keys.h"

/* Bright pixels that touch by edges or corners, within an image's bounds. */
struct pixel_cluster {
    const uint32_t *indices; /* indices in the image's pixels; valid during the visit */
    uint32_t count;
    struct bounds box;
};

/* Visits each cluster of pixels above the threshold, in the order of their first pixels. */
void visit_clusters(const struct image *image, int threshold,
                    void (*visit)(void *context, const struct pixel_cluster *cluster),
                    void *context);

struct threshold {
    double amount;
    char symbol;
    uint32_t min_pixels, max_pixels; /* 0: any */
    double max_eccentricity;         /* 0: any */
};

extern const struct key_type key_threshold;

/* What a threshold comes to in one picture, in counts. */
struct threshold_counts {
    int background;
    int level; /* a pixel must be above it */
};

struct threshold_counts threshold_counts(const struct threshold *threshold,
                                         const struct image_levels *levels);

/* Whether a cluster has the size and the shape that the string asks for. */
bool threshold_accepts(const struct threshold *threshold, const struct pixel_cluster *cluster);
