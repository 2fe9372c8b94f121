/* Hot pixels, and blooming, in which light spills down the columns from pixels that are full.
 * `background` is the count of a pixel that is not lit. */
#pragma once

#include "gateway/analysis/image.h"

/* Whether this pixel's light lacks the spread that a lens gives, as that of a defect or a particle
 * does, even with a warm neighbour. */
bool is_hot_pixel(const struct image *image, int row, int column, int background);

/* Whether the light that reaches `peak` within `box` has filled its pixels and run along their
 * columns. A sensor does so far below 255, at a count of its own. */
bool spot_has_bloomed(const struct image *image, const struct bounds *box, int peak,
                      int background);

/* For a pattern with many level edges, such as a Rasnik's mask. It is also true if much of it
 * reaches the sensor's saturation. */
bool pattern_has_bloomed(const struct image *image);

/* For the area around a shadow that is nearly upright, such as a wire's. */
bool shadow_has_bloomed(const struct image *image, const struct bounds *area);
