/* The analysis of a plain camera: the statistics of its picture. */
#pragma once

#include "gateway/analysis/findings.h"

enum camera_reading { CAMERA_MEAN, CAMERA_STDEV, CAMERA_MAX, CAMERA_MIN };

void analyse_camera(const struct image *image, struct findings *findings);
