#include "gateway/analysis/rasnik/grid.h"

#include <math.h>

#include "proto/bytes.h"

enum { AXIS_UNKNOWNS = 3, SKEW_X = AXES * AXIS_UNKNOWNS, SKEW_Y, BULGE };
_Static_assert(BULGE + 1 == GRID_UNKNOWNS, "every unknown has a name");

/* Where the shifts say little, these keep the fit near what is likely. */
#define LIKELY_SKEW 1e-4 /* a pixel */
#define LIKELY_BULGE 0.004
#define LIKELY_SLOPE_CHANGE 0.1 /* of the slope */

#define MIN_PITCH 2.0 /* pixels */

struct grid grid_new(struct place across, struct place down, const struct plane *plane)
{
    double x2 = plane->corner.x * plane->corner.x, y2 = plane->corner.y * plane->corner.y;
    double mean_r2 = (x2 + y2) / 3, mean_r4 = (x2 * x2 + y2 * y2) / 5 + 2 * x2 * y2 / 9;
    return (struct grid){.axes = {{0, across.x, across.y}, {0, down.x, down.y}},
                         .inverse_ring = mean_r2 / mean_r4};
}

/* It is limited beyond the picture, where the formula would fold the grid back. */
static double stretch_per_bulge(const struct grid *grid, struct place place)
{
    return MIN((place.x * place.x + place.y * place.y) * grid->inverse_ring - 1, 2);
}

static struct place scaled(struct place place, double factor)
{
    return (struct place){place.x * factor, place.y * factor};
}

static struct place stretched(const struct grid *grid, struct place place)
{
    return scaled(place, 1 + grid->bulge * stretch_per_bulge(grid, place));
}

static double depth(const struct grid *grid, struct place place)
{
    return 1 + grid->skew_x * place.x + grid->skew_y * place.y;
}

struct position grid_position(const struct grid *grid, struct place place)
{
    struct position position;
    place = stretched(grid, place);
    double nearness = 1 / depth(grid, place);
    for (int axis = 0; axis < AXES; axis++)
        position.along[axis] =
            nearness * (grid->axes[axis].offset + grid->axes[axis].per_x * place.x +
                        grid->axes[axis].per_y * place.y);
    return position;
}

static struct place slope_at(const struct grid *grid, enum axis axis, double position)
{
    return (struct place){grid->axes[axis].per_x - position * grid->skew_x,
                          grid->axes[axis].per_y - position * grid->skew_y};
}

struct place grid_place(const struct grid *grid, double across, double down)
{
    struct place a = slope_at(grid, ACROSS, across), d = slope_at(grid, DOWN, down);
    across -= grid->axes[ACROSS].offset;
    down -= grid->axes[DOWN].offset;
    double area = 1 / (a.x * d.y - a.y * d.x);
    struct place far = {(across * d.y - down * a.y) * area, (down * a.x - across * d.x) * area};
    struct place nearly = scaled(far, 1 - grid->bulge * stretch_per_bulge(grid, far));
    return scaled(far, 1 / (1 + grid->bulge * stretch_per_bulge(grid, nearly)));
}

struct place grid_slope(const struct grid *grid, enum axis axis)
{
    return slope_at(grid, axis, grid->axes[axis].offset);
}

double grid_pitch(const struct grid *grid, enum axis axis)
{
    struct place slope = grid_slope(grid, axis);
    return 1 / hypot(slope.x, slope.y);
}

double grid_least_pitch(const struct grid *grid)
{
    return fmin(grid_pitch(grid, ACROSS), grid_pitch(grid, DOWN));
}

bool grid_is_sane(const struct grid *grid, const struct plane *plane)
{
    double across = grid_pitch(grid, ACROSS), down = grid_pitch(grid, DOWN);
    struct place a = grid_slope(grid, ACROSS), d = grid_slope(grid, DOWN);
    double squareness = (a.x * d.y - a.y * d.x) * across * down;
    double depth_change =
        fabs(grid->skew_x * plane->corner.x) + fabs(grid->skew_y * plane->corner.y);
    return fmin(across, down) > MIN_PITCH && fmax(across, down) < 2 * fmin(across, down) &&
           fmax(across, down) < -fmax(plane->corner.x, plane->corner.y) && squareness > 0.9 &&
           depth_change < 0.2 && fabs(grid->bulge) < 0.04;
}

void grid_sensitivities(const struct grid *grid, struct place place,
                        double terms[AXES][GRID_UNKNOWNS])
{
    struct position position = grid_position(grid, place);
    struct place seen = stretched(grid, place);
    double nearness = 1 / depth(grid, seen);
    for (size_t axis = 0; axis < AXES; axis++) {
        double *own = &terms[axis][axis * AXIS_UNKNOWNS],
               *other = &terms[!axis][axis * AXIS_UNKNOWNS];
        struct place slope = slope_at(grid, (enum axis)axis, position.along[axis]);
        own[0] = nearness;
        own[1] = nearness * seen.x;
        own[2] = nearness * seen.y;
        other[0] = other[1] = other[2] = 0;
        terms[axis][SKEW_X] = -position.along[axis] * own[1];
        terms[axis][SKEW_Y] = -position.along[axis] * own[2];
        terms[axis][BULGE] =
            nearness * (slope.x * place.x + slope.y * place.y) * stretch_per_bulge(grid, place);
    }
}

static void expect(struct equations *fit, int unknown, double change, double give_or_take)
{
    double terms[GRID_UNKNOWNS] = {0};
    terms[unknown] = 1;
    equations_add(fit, terms, change, 1 / (give_or_take * give_or_take));
}

static void move(struct grid *grid, const double *changes)
{
    for (size_t axis = 0; axis < AXES; axis++) {
        grid->axes[axis].offset += changes[axis * AXIS_UNKNOWNS];
        grid->axes[axis].per_x += changes[axis * AXIS_UNKNOWNS + 1];
        grid->axes[axis].per_y += changes[axis * AXIS_UNKNOWNS + 2];
    }
    grid->skew_x += changes[SKEW_X];
    grid->skew_y += changes[SKEW_Y];
    grid->bulge += changes[BULGE];
}

static void expect_likely(struct equations *fit, const struct grid *grid)
{
    for (enum axis axis = 0; axis < AXES; axis++)
        for (int slope = 1; slope < AXIS_UNKNOWNS; slope++)
            expect(fit, (int)axis * AXIS_UNKNOWNS + slope, 0,
                   LIKELY_SLOPE_CHANGE / grid_pitch(grid, axis));
    expect(fit, SKEW_X, -grid->skew_x, LIKELY_SKEW);
    expect(fit, SKEW_Y, -grid->skew_y, LIKELY_SKEW);
    expect(fit, BULGE, -grid->bulge, LIKELY_BULGE);
}

bool grid_adjust(struct grid *grid, struct shift *shifts, int count, struct equations *fit)
{
    *fit = (struct equations){.count = GRID_UNKNOWNS};
    expect_likely(fit, grid);
    for (const struct shift *shift = shifts; shift < shifts + count; shift++) {
        if (shift->weight[ACROSS] == 0 && shift->weight[DOWN] == 0)
            continue;
        double terms[AXES][GRID_UNKNOWNS];
        grid_sensitivities(grid, shift->place, terms);
        for (int axis = 0; axis < AXES; axis++)
            equations_add(fit, terms[axis], shift->squares[axis], shift->weight[axis]);
    }
    if (!equations_factor(fit))
        return false;

    struct grid before = *grid;
    double changes[GRID_UNKNOWNS];
    equations_solve(fit, changes);
    move(grid, changes);
    for (struct shift *shift = shifts; shift < shifts + count; shift++) {
        struct position from = grid_position(&before, shift->place);
        struct position to = grid_position(grid, shift->place);
        for (int axis = 0; axis < AXES; axis++)
            shift->squares[axis] -= to.along[axis] - from.along[axis];
    }
    return true;
}

double grid_variance(const struct grid *grid, const struct equations *fit, struct place place,
                     enum axis axis)
{
    double terms[AXES][GRID_UNKNOWNS];
    grid_sensitivities(grid, place, terms);
    return equations_variance(fit, terms[axis]);
}
