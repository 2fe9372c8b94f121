/* The analysis of a BCAM: which spots are its light sources, and whether they can be trusted. */
#pragma once

#include "gateway/analysis/calibration.h"
#include "gateway/analysis/image.h"
#include "gateway/analysis/spots.h"

struct bcam_analysis {
    uint32_t spots;   /* how many to expect */
    uint32_t sources; /* how many are flashed */
    uint32_t min_peak;
    enum spot_order order;
    struct threshold threshold;
    struct bcam_calibration calibration; /* SENSOR_CODE_NONE: no bearings */
};

/* The readings are those of each spot in turn, and then the bearings of each spot in turn. */
enum spot_reading { SPOT_X, SPOT_Y, SPOT_PEAK, SPOT_READINGS };
enum bearing_reading { BEARING_X, BEARING_Y, BEARING_READINGS };

/* With ORDER_SOURCE and several sources, the image's parts are analysed. `whole` is NULL, or the
 * levels of an earlier picture, if only some rows of this one are known. */
void analyse_bcam(const struct bcam_analysis *settings, const struct image *image,
                  const struct image_levels *whole, struct findings *findings);
