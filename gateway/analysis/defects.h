/* What real sensors add to a picture. `background` is the count of a pixel that is not lit. */
#pragma once

#include "gateway/analysis/image.h"

/* Whether this pixel's light lacks the spread that a lens gives, as that of a defect or a particle
 * does, even with a warm neighbour. */
bool is_hot_pixel(const struct image *image, int row, int column, int background);

/* Whether the light that reaches `peak` within `box` has filled its pixels and run along their
 * columns. A sensor does so far below 255, at a count of its own. */
bool has_bloomed(const struct image *image, const struct bounds *box, int peak, int background);
