/* Fitting the pattern to the pixels of one small tile of the picture. Each tile has a lighting of
 * its own, so the shift that it finds owes nothing to the lighting of the whole. */
#pragma once

#include "gateway/analysis/rasnik/pattern.h"

struct tile {
    int left, top;
    int columns, rows; /* the columns are a whole number of lanes */
};

struct tile_fit {
    struct shift shift; /* weighted as if the misfit were all noise */
    double contrast;    /* counts from grey to bright */
    double misfit;      /* the mean square, in counts squared */
    double lengthening; /* how much longer than wide the bright squares are, in squares */
    double blur_change; /* as a share of the blur */
};

/* False if the pattern is not to be seen there. */
bool tile_fit(const struct plane *plane, const struct tile *tile, const struct grid *grid,
              const struct pattern *pattern, struct tile_fit *fit);
