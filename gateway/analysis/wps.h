/* The analysis of a wire position sensor. Its image has camera 1's picture above camera 2's. */
#pragma once

#include "gateway/analysis/calibration.h"
#include "gateway/analysis/edges.h"
#include "gateway/analysis/image.h"

struct wps_analysis {
    struct edge_search search;
    double reference; /* the row at which edges are given, in um below the top of a picture */
    bool calibrated;
    struct wps_camera cameras[WPS_CAMERAS];
};

/* The readings are those of each camera in turn, and then those of the wire. */
enum wps_reading { WPS_LEFT, WPS_RIGHT, WPS_ROTATION, WPS_CAMERA_READINGS };
enum wire_reading { WIRE_X = WPS_CAMERAS * WPS_CAMERA_READINGS, WIRE_Y };

void analyse_wps(const struct wps_analysis *settings, const struct image *image,
                 struct findings *findings);
