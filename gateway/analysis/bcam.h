/* The analysis of a BCAM: which spots are its light sources, and whether they can be trusted. */
#pragma once

#include "gateway/analysis/findings.h"
#include "gateway/analysis/threshold.h"

struct bcam_analysis {
    uint32_t spots;   /* how many to expect */
    uint32_t sources; /* how many are flashed */
    uint32_t min_peak;
    struct threshold threshold;
};

/* Each spot has these readings, in turn. */
enum spot_reading { SPOT_X, SPOT_Y, SPOT_PEAK, SPOT_READINGS };

void analyse_bcam(const struct bcam_analysis *settings, const struct image *image,
                  struct findings *findings);

/* The same with the levels given, for a picture of which only some rows are known. */
void analyse_bcam_at_levels(const struct bcam_analysis *settings, const struct image *image,
                            const struct levels *levels, struct findings *findings);
