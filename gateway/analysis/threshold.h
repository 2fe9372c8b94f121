/* The makers' threshold string, such as "10 #" or "20 $ 4 > 2". */
#pragma once

#include "gateway/analysis/clusters.h"
#include "gateway/analysis/levels.h"
#include "gateway/config/keys.h"

struct threshold {
    double amount;
    char symbol;
    uint32_t least_pixels, most_pixels; /* 0: any */
    double most_eccentricity;           /* 0: any */
};

extern const struct key_type key_threshold;

/* What a threshold comes to in one picture, in counts. */
struct threshold_counts {
    int background;
    int level; /* a pixel must be above it */
};

struct threshold_counts threshold_counts(const struct threshold *threshold,
                                         const struct levels *levels);

/* Whether a cluster has the size and the shape that the string asks for. */
bool threshold_admits(const struct threshold *threshold, const struct cluster *cluster);
