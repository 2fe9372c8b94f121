/* The first look for a chessboard. It is mostly the sum of two waves along its diagonals, which
 * stand out in its spectrum whatever the code, the focus or the rotation. */
#pragma once

#include "gateway/analysis/rasnik/grid.h"

enum { MAX_GUESSES = 4 };

/* Fills `guesses` with grids of about the right pitch and rotation, the likeliest first, and
 * returns their number. `across` is the axis that is turned by most nearly `rotation`, in rad. */
int spectrum_guess(const struct plane *flat, double rotation, struct grid guesses[MAX_GUESSES],
                   struct arena *arena);
