/* The search for a seam: a straight line along which the mask jumps, as it does if it moved while
 * the picture was read. The grid takes up most of a jump by shearing or stretching, so no one tile
 * looks wrong. Only the tiles of each side, taken together, show it. */
#pragma once

#include "gateway/analysis/rasnik/grid.h"

/* The jump at the clearest seam, in squares, or 0 if chance could explain it. `shifts` and `fit`
 * are as grid_adjust left them. */
double seam_jump(const struct grid *grid, const struct equations *fit, const struct shift *shifts,
                 int count, const struct plane *plane);
