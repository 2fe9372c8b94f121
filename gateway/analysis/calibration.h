/* A site's calibration files, and the geometry that they give: a BCAM's bearings, and the position
 * of a WPS's wire. A file has one record a line, which is a name and then numbers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { CALIBRATION_FAULT_SIZE = 200 };

enum bcam_direction { DIRECTION_FRONT, DIRECTION_REAR, DIRECTION_COUNT };

extern const char *const bcam_direction_names[];

enum sensor_code {
    SENSOR_CODE_NONE,
    SENSOR_CODE_TC255,
    SENSOR_CODE_ICX424,
    SENSOR_CODE_OWN_CENTRE
};

struct bcam_calibration {
    enum sensor_code code;
    enum bcam_direction direction;
    double axis_x, axis_y, rotation; /* rad */
    double length_um;                /* from the sensor to the pivot */
    double centre_x_um, centre_y_um; /* for the caller to set, with SENSOR_CODE_OWN_CENTRE */
};

/* Takes from a site's file the latest calibration of each of the unit's cameras; one that it lacks
 * has SENSOR_CODE_NONE. Returns false, with the cause in `fault`, if a record of this unit is
 * unusable. */
bool find_bcam_calibrations(const char *text, const char *serial,
                            struct bcam_calibration cameras[DIRECTION_COUNT],
                            char fault[CALIBRATION_FAULT_SIZE]);

/* Slopes to the z axis of the BCAM's mount, in mrad. */
struct bearing {
    double x, y;
};

struct bearing bearing_of(const struct bcam_calibration *camera, double x_um, double y_um);

enum { WPS_CAMERAS = 2 };

/* The row at which an image is given, in um below the top of its camera's picture. */
#define WIRE_IMAGE_ROW_UM 1220.0

/* In the frame of the mount, in mm. */
struct vec3 {
    double x, y, z;
};

struct wps_camera {
    struct vec3 pivot, sensor_centre;
    struct vec3 rotation; /* of the sensor about each axis, in rad */
};

/* Takes from a site's file the last records of SERIAL_1 and SERIAL_2. Returns false, with the cause
 * in `fault`, if one is missing or unusable. If it returns true, `fault` is empty, or is a warning
 * that a camera's first record differs from its last. */
bool find_wps_calibration(const char *text, const char *serial,
                          struct wps_camera cameras[WPS_CAMERAS],
                          char fault[CALIBRATION_FAULT_SIZE]);

struct wire_image {
    double position_um, slope;
};

/* Where the wire crosses the plane z = -5 mm, in which users quote it. Returns false if the two
 * lines of sight are too nearly parallel, or meet behind a camera. */
bool locate_wire(const struct wps_camera cameras[WPS_CAMERAS],
                 const struct wire_image images[WPS_CAMERAS], struct vec3 *wire);
