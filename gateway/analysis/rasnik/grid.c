#include "gateway/analysis/rasnik/grid.h"

#include <math.h>

#include "proto/bytes.h"

/* The loops over the triangle are unrolled, since a processor cannot predict their lengths. */

void equations_add(struct equations *restrict equations, const double *restrict terms, double value,
                   double weight)
{
#pragma GCC unroll 10
    for (int row = 0; row < MAX_UNKNOWNS; row++) {
        if (row == equations->count)
            break;
        double weighted = weight * terms[row];
        if (weighted == 0)
            continue;
        equations->right[row] += weighted * value;
#pragma GCC unroll 10
        for (int column = 0; column <= row; column++)
            equations->matrix[row][column] += weighted * terms[column];
    }
}

/* Cholesky's method. The diagonal keeps its reciprocals, to save divisions later. */
bool equations_factor(struct equations *equations)
{
    double(*matrix)[MAX_UNKNOWNS] = equations->matrix;
#pragma GCC unroll 10
    for (int row = 0; row < MAX_UNKNOWNS; row++) {
        if (row == equations->count)
            break;
#pragma GCC unroll 10
        for (int column = 0; column <= row; column++) {
            double rest = matrix[row][column];
#pragma GCC unroll 10
            for (int i = 0; i < column; i++)
                rest -= matrix[row][i] * matrix[column][i];
            if (column < row)
                matrix[row][column] = rest * matrix[column][column];
            else if (rest > 1e-6 * matrix[row][row])
                matrix[row][row] = 1 / sqrt(rest);
            else
                return false;
        }
    }
    return true;
}

static void substitute_forwards(const struct equations *factored, const double *right, double *out)
{
#pragma GCC unroll 10
    for (int row = 0; row < MAX_UNKNOWNS; row++) {
        if (row == factored->count)
            break;
        double rest = right[row];
#pragma GCC unroll 10
        for (int i = 0; i < row; i++)
            rest -= factored->matrix[row][i] * out[i];
        out[row] = rest * factored->matrix[row][row];
    }
}

void equations_solve(const struct equations *factored, double *unknowns)
{
    substitute_forwards(factored, factored->right, unknowns);
#pragma GCC unroll 10
    for (int row = MAX_UNKNOWNS - 1; row >= 0; row--) {
        if (row >= factored->count)
            continue;
        unknowns[row] *= factored->matrix[row][row];
#pragma GCC unroll 10
        for (int i = 0; i < row; i++)
            unknowns[i] -= factored->matrix[row][i] * unknowns[row];
    }
}

double equations_variance(const struct equations *factored, const double *terms)
{
    double whitened[MAX_UNKNOWNS], variance = 0;
    substitute_forwards(factored, terms, whitened);
    for (int i = 0; i < factored->count; i++)
        variance += whitened[i] * whitened[i];
    return variance;
}

/* Hoare's selection. */
float quantile(float *values, int count, double share)
{
    if (count == 0)
        return 0;
    int wanted = (int)(share * (count - 1) + 0.5), first = 0, last = count - 1;
    while (first < last) {
        float pivot = values[wanted];
        int low = first, high = last;
        while (low <= high) {
            while (values[low] < pivot)
                low++;
            while (values[high] > pivot)
                high--;
            if (low <= high) {
                float swapped = values[low];
                values[low++] = values[high];
                values[high--] = swapped;
            }
        }
        if (high < wanted)
            first = low;
        if (wanted < low)
            last = high;
    }
    return values[wanted];
}

enum { AXIS_UNKNOWNS = 3, SKEW_X = AXES * AXIS_UNKNOWNS, SKEW_Y, BULGE };
_Static_assert(BULGE + 1 == GRID_UNKNOWNS, "every unknown has a name");

/* Where the shifts say little, these keep the fit near what is likely. */
#define LIKELY_SKEW 1e-4 /* a pixel */
#define LIKELY_BULGE 0.004
#define LIKELY_SLOPE_CHANGE 0.1 /* of the slope */

#define MIN_PITCH 2.0 /* pixels */

struct grid grid_new(struct vec2 across, struct vec2 down, const struct plane *plane)
{
    double x2 = plane->corner.x * plane->corner.x, y2 = plane->corner.y * plane->corner.y;
    double mean_r2 = (x2 + y2) / 3, mean_r4 = (x2 * x2 + y2 * y2) / 5 + 2 * x2 * y2 / 9;
    return (struct grid){.axes = {{0, across.x, across.y}, {0, down.x, down.y}},
                         .inverse_ring = mean_r2 / mean_r4};
}

/* It is limited beyond the picture, where the formula would fold the grid back. */
static double stretch_per_bulge(const struct grid *grid, struct vec2 place)
{
    return MIN((place.x * place.x + place.y * place.y) * grid->inverse_ring - 1, 2);
}

static struct vec2 scaled(struct vec2 place, double factor)
{
    return (struct vec2){place.x * factor, place.y * factor};
}

static struct vec2 stretched(const struct grid *grid, struct vec2 place)
{
    return scaled(place, 1 + grid->bulge * stretch_per_bulge(grid, place));
}

static double depth(const struct grid *grid, struct vec2 place)
{
    return 1 + grid->skew_x * place.x + grid->skew_y * place.y;
}

struct grid_point grid_position(const struct grid *grid, struct vec2 place)
{
    struct grid_point position;
    place = stretched(grid, place);
    double nearness = 1 / depth(grid, place);
    for (int axis = 0; axis < AXES; axis++)
        position.along[axis] =
            nearness * (grid->axes[axis].offset + grid->axes[axis].per_x * place.x +
                        grid->axes[axis].per_y * place.y);
    return position;
}

static struct vec2 slope_at(const struct grid *grid, enum axis axis, double position)
{
    return (struct vec2){grid->axes[axis].per_x - position * grid->skew_x,
                         grid->axes[axis].per_y - position * grid->skew_y};
}

struct vec2 grid_place(const struct grid *grid, double across, double down)
{
    struct vec2 a = slope_at(grid, ACROSS, across), d = slope_at(grid, DOWN, down);
    across -= grid->axes[ACROSS].offset;
    down -= grid->axes[DOWN].offset;
    double area = 1 / (a.x * d.y - a.y * d.x);
    struct vec2 far = {(across * d.y - down * a.y) * area, (down * a.x - across * d.x) * area};
    struct vec2 nearly = scaled(far, 1 - grid->bulge * stretch_per_bulge(grid, far));
    return scaled(far, 1 / (1 + grid->bulge * stretch_per_bulge(grid, nearly)));
}

struct vec2 grid_slope(const struct grid *grid, enum axis axis)
{
    return slope_at(grid, axis, grid->axes[axis].offset);
}

double grid_pitch(const struct grid *grid, enum axis axis)
{
    struct vec2 slope = grid_slope(grid, axis);
    return 1 / hypot(slope.x, slope.y);
}

double grid_min_pitch(const struct grid *grid)
{
    return fmin(grid_pitch(grid, ACROSS), grid_pitch(grid, DOWN));
}

bool grid_is_plausible(const struct grid *grid, const struct plane *plane)
{
    double across = grid_pitch(grid, ACROSS), down = grid_pitch(grid, DOWN);
    struct vec2 a = grid_slope(grid, ACROSS), d = grid_slope(grid, DOWN);
    double squareness = (a.x * d.y - a.y * d.x) * across * down;
    double depth_change =
        fabs(grid->skew_x * plane->corner.x) + fabs(grid->skew_y * plane->corner.y);
    return fmin(across, down) > MIN_PITCH && fmax(across, down) < 2 * fmin(across, down) &&
           fmax(across, down) < -fmax(plane->corner.x, plane->corner.y) && squareness > 0.9 &&
           depth_change < 0.2 && fabs(grid->bulge) < 0.04;
}

void grid_sensitivities(const struct grid *grid, struct vec2 place,
                        double terms[AXES][GRID_UNKNOWNS])
{
    struct grid_point position = grid_position(grid, place);
    struct vec2 seen = stretched(grid, place);
    double nearness = 1 / depth(grid, seen);
    for (size_t axis = 0; axis < AXES; axis++) {
        double *own = &terms[axis][axis * AXIS_UNKNOWNS],
               *other = &terms[!axis][axis * AXIS_UNKNOWNS];
        struct vec2 slope = slope_at(grid, (enum axis)axis, position.along[axis]);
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

static void add_prior(struct equations *fit, int unknown, double change, double deviation)
{
    double terms[GRID_UNKNOWNS] = {0};
    terms[unknown] = 1;
    equations_add(fit, terms, change, 1 / (deviation * deviation));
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

static void add_priors(struct equations *fit, const struct grid *grid)
{
    for (enum axis axis = 0; axis < AXES; axis++)
        for (int slope = 1; slope < AXIS_UNKNOWNS; slope++)
            add_prior(fit, (int)axis * AXIS_UNKNOWNS + slope, 0,
                      LIKELY_SLOPE_CHANGE / grid_pitch(grid, axis));
    add_prior(fit, SKEW_X, -grid->skew_x, LIKELY_SKEW);
    add_prior(fit, SKEW_Y, -grid->skew_y, LIKELY_SKEW);
    add_prior(fit, BULGE, -grid->bulge, LIKELY_BULGE);
}

bool grid_adjust(struct grid *grid, struct grid_shift *shifts, int count, struct equations *fit)
{
    *fit = (struct equations){.count = GRID_UNKNOWNS};
    add_priors(fit, grid);
    for (const struct grid_shift *shift = shifts; shift < shifts + count; shift++) {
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
    for (struct grid_shift *shift = shifts; shift < shifts + count; shift++) {
        struct grid_point from = grid_position(&before, shift->place);
        struct grid_point to = grid_position(grid, shift->place);
        for (int axis = 0; axis < AXES; axis++)
            shift->squares[axis] -= to.along[axis] - from.along[axis];
    }
    return true;
}

double grid_variance(const struct grid *grid, const struct equations *fit, struct vec2 place,
                     enum axis axis)
{
    double terms[AXES][GRID_UNKNOWNS];
    grid_sensitivities(grid, place, terms);
    return equations_variance(fit, terms[axis]);
}
