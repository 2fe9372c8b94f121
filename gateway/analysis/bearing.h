/* The direction in which a calibrated BCAM sees a spot. */
#pragma once

#include "gateway/analysis/calibration_file.h"

enum direction { DIRECTION_FRONT, DIRECTION_REAR, DIRECTION_COUNT };

extern const char *const direction_names[];

enum sensor_code { CODE_NONE, CODE_TC255, CODE_ICX424, CODE_OWN_CENTRE };

struct bcam_calibration {
    enum sensor_code code;
    enum direction direction;
    double axis_x, axis_y, rotation; /* rad */
    double length_um;                /* from the sensor to the pivot */
    double centre_x_um, centre_y_um; /* for the caller to set, with CODE_OWN_CENTRE */
};

/* Takes from a site's file the latest calibration of each of the unit's cameras; one that it lacks
 * has CODE_NONE. Returns false, and words the cause, if a record of this unit is unusable. */
bool find_bcam_calibrations(const char *text, const char *serial,
                            struct bcam_calibration cameras[DIRECTION_COUNT],
                            char fault[CALIBRATION_FAULT_SIZE]);

/* Slopes to the z axis of the BCAM's mount, in mrad. */
struct bearing {
    double x, y;
};

struct bearing bearing_of(const struct bcam_calibration *camera, double x_um, double y_um);
