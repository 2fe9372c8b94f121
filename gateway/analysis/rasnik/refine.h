/* The final fit of the grid, to every pixel. Tiles that disagree with the rest are left out, and
 * the scatter of the others gives the error. */
#pragma once

#include "gateway/analysis/rasnik/pattern.h"

struct refined {
    struct grid grid;
    struct equations fit;
    struct plane plane; /* that was fitted */
    double scatter;     /* the factor by which the fit's variances must be raised */
    double bloom;       /* how far light that spilt down the sensor may have moved it, likewise */
    double discord;     /* how far parts of the picture are out, in squares */
    double jump;        /* between the two sides of a seam, likewise */
};

enum refine_verdict { REFINE_SETTLED, REFINE_FAILED, REFINE_TORN };

enum refine_verdict refine(struct pyramid *pyramid, struct pattern *pattern,
                           const struct grid *grid, struct refined *refined);

/* The variance of a position along an axis, in squares squared. */
double refined_variance(const struct refined *refined, struct place place, enum axis axis);
