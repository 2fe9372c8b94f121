/* Blooming in a picture that is lit all over: light spills down the columns from the areas that are
 * full, into the dark ones below. */
#pragma once

#include "gateway/analysis/image.h"

/* For a pattern with many level edges, such as a Rasnik's mask. It also has if much of it
 * reaches the sensor's saturation. */
bool pattern_has_spilt(const struct image *image);

/* For the area around a shadow that is nearly upright, such as a wire's. */
bool shadow_has_spilt(const struct image *image, const struct bounds *area);
