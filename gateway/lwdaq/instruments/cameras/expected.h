/* The pictures that the cameras' instruments expect, for `--simulate`. */
#pragma once

#include "gateway/analysis/bcam.h"
#include "gateway/lwdaq/instruments/cameras/exposure.h"

/* A dark picture of the instrument's sensor. */
void expect_picture(const struct instrument_config *instrument, struct expectation *expectation);

/* Then these add to it. */
void expect_flash(struct expected_picture *picture, const struct flash_settings *flash,
                  const struct sensor_settings *camera);
void expect_exposure(struct expected_picture *picture, const struct exposure_settings *settings);
void expect_spots(struct expected_picture *picture, const struct exposure_settings *settings,
                  const struct bcam_analysis *analysis);
