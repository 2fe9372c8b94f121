/* The map from the picture to the chessboard, and how it is fitted. It is a perspective view:
 *
 *     across = (a0 + a1 x + a2 y) / depth      down = (d0 + d1 x + d2 y) / depth
 *     depth = 1 + skew_x x + skew_y y
 *
 * A lens may bulge, so x and y are first stretched by an amount that grows with their distance from
 * the middle. Both results count squares. A square's centre lies at whole numbers, and but for the
 * code it is bright where their sum is even. */
#pragma once

#include <stdbool.h>

#include "gateway/analysis/rasnik/plane.h"

enum { MAX_UNKNOWNS = 10 };

/* The normal equations of a small linear least-squares fit. */
struct equations {
    int count;
    double matrix[MAX_UNKNOWNS][MAX_UNKNOWNS]; /* only the lower triangle is used */
    double right[MAX_UNKNOWNS];
};

/* Adds the observation that the unknowns, times `terms`, add up to `value`. */
void equations_add(struct equations *equations, const double *terms, double value, double weight);

/* Factors the matrix in place, for the two calls below. False if it has no single solution. */
bool equations_factor(struct equations *equations);

void equations_solve(const struct equations *factored, double *unknowns);

/* The variance of the sum of the unknowns times `terms`, if the weights are inverse variances. */
double equations_variance(const struct equations *factored, const double *terms);

/* The value that `share` of the `count` values lie below. It reorders them. */
float quantile(float *values, int count, double share);

enum axis { ACROSS, DOWN, AXES };
enum { GRID_UNKNOWNS = 9 };

struct grid {
    struct {
        double offset, per_x, per_y;
    } axes[AXES];
    double skew_x, skew_y;
    /* The stretch is 1 + bulge (r^2 `inverse_ring` - 1). The ring is the r^2 at which a bulge
     * leaves the mean magnification as it is. */
    double bulge, inverse_ring;
};

/* A place on the chessboard. */
struct grid_point {
    double along[AXES];
};

/* How far one part of the picture says that the grid is out. */
struct grid_shift {
    struct vec2 place;
    double squares[AXES]; /* to add to the grid's position there */
    double weight[AXES];  /* the inverse of its variance; 0 to leave it out */
};

/* A grid with these slopes, in squares a pixel, and nothing else. */
struct grid grid_new(struct vec2 across, struct vec2 down, const struct plane *plane);

struct grid_point grid_position(const struct grid *grid, struct vec2 place);
struct vec2 grid_place(const struct grid *grid, double across, double down);

/* The change of a position with x and y, in squares a pixel, in the middle of the bounds. */
struct vec2 grid_slope(const struct grid *grid, enum axis axis);

/* The side of a square along an axis, and the shorter of the two, in pixels. */
double grid_pitch(const struct grid *grid, enum axis axis);
double grid_min_pitch(const struct grid *grid);

/* Whether a camera could see this, throughout the plane. Only such a grid may be used. */
bool grid_is_plausible(const struct grid *grid, const struct plane *plane);

/* Moves the grid to suit the shifts, and leaves in them what it could not take up. `fit` is for
 * grid_variance. False if the shifts do not fix a grid. */
bool grid_adjust(struct grid *grid, struct grid_shift *shifts, int count, struct equations *fit);

/* How the position at a place changes with each unknown of `fit`, along each axis. */
void grid_sensitivities(const struct grid *grid, struct vec2 place,
                        double terms[AXES][GRID_UNKNOWNS]);

/* Of a position along an axis, in squares squared. */
double grid_variance(const struct grid *grid, const struct equations *fit, struct vec2 place,
                     enum axis axis);
