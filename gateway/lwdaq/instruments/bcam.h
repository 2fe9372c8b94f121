/* Shared by the BCAM's settings (bcam_settings.c) and its steps (bcam.c). */
#pragma once

#include "gateway/analysis/bcam.h"
#include "gateway/lwdaq/instruments/calibration.h"
#include "gateway/lwdaq/instruments/exposure.h"

struct bcam_settings {
    struct exposure_settings exposure;
    struct bcam_analysis analysis;
    bool track;
    struct calibration_source calibration;
    enum direction direction;
    struct real_list sensor_centre;
};

extern const struct key bcam_keys[];

void bcam_describe(struct description *description);
