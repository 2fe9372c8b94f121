/* Where a wire is, from its images in the two calibrated cameras of a WPS. */
#pragma once

#include "gateway/analysis/calibration_file.h"

enum { WPS_CAMERAS = 2 };

/* The row at which an image is given, in um below the top of its camera's picture. */
#define WIRE_IMAGE_ROW_UM 1220.0

/* In the frame of the mount, in mm. */
struct vector {
    double x, y, z;
};

struct wps_camera {
    struct vector pivot, sensor_centre;
    struct vector rotation; /* of the sensor about each axis, in rad */
};

/* Takes from a site's file the last records of SERIAL_1 and SERIAL_2. Returns false, and words the
 * cause, if one is missing or unusable. */
bool find_wps_calibration(const char *text, const char *serial,
                          struct wps_camera cameras[WPS_CAMERAS],
                          char fault[CALIBRATION_FAULT_SIZE]);

struct wire_image {
    double position_um, slope;
};

/* Where the wire crosses the plane z = -5 mm, in which users quote it. Returns false if the two
 * lines of sight are too nearly parallel, or meet behind a camera. */
bool locate_wire(const struct wps_camera cameras[WPS_CAMERAS],
                 const struct wire_image images[WPS_CAMERAS], struct vector *wire);
