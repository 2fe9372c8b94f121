#include "gateway/analysis/rasnik/squares.h"

#include <math.h>

#include "gateway/analysis/rasnik/lanes.h"
#include "gateway/analysis/rasnik/shading.h"
#include "proto/bytes.h"

/* In squares, from the centre to each of four samples. */
#define CENTRE_SPREAD 0.17F
#define CORNER_SPREAD 0.33F

#define MIN_SOLID_PITCH 10 /* pixels */
#define MAX_SPILL 1.0
#define CLEAN_WITHIN 0.7F /* of the contrast */
#define SPILL_DOUBT 0.3F  /* of the spilt light */

struct sampler {
    const struct plane *plane;
    const struct grid *grid;
    const struct squares *squares;
    floats step_x,
        step_y; /* in the plane, from a square's centre to one square along each diagonal */
};

static struct squares cover(const struct plane *plane, const struct grid *grid, struct arena *arena)
{
    struct squares squares = {0};
    int counts[AXES];
    for (int axis = 0; axis < AXES; axis++) {
        double least = INFINITY, most = -INFINITY;
        for (int corner = 0; corner < 4; corner++) {
            struct place place = plane_corner(plane, corner);
            least = fmin(least, grid_position(grid, place).along[axis]);
            most = fmax(most, grid_position(grid, place).along[axis]);
        }
        squares.first[axis] = 2 * (int)floor((least - SQUARES_MARGIN) / 2);
        counts[axis] = (int)ceil(most) + SQUARES_MARGIN + 1 - squares.first[axis];
    }
    squares.columns = counts[ACROSS];
    squares.rows = counts[DOWN];
    squares.items =
        arena_alloc(arena, (size_t)squares.columns * (size_t)squares.rows, sizeof *squares.items);
    return squares;
}

static struct sampler sampler_of(const struct squares *squares, const struct plane *plane,
                                 const struct grid *grid)
{
    struct sampler sampler = {.plane = plane, .grid = grid, .squares = squares};
    double across = grid->axes[ACROSS].offset, down = grid->axes[DOWN].offset;
    for (int i = 0; i < LANES; i++) {
        struct place to = grid_place(grid, across + (i & 1 ? 1 : -1), down + (i & 2 ? 1 : -1));
        sampler.step_x[i] = (float)(to.x / plane->bin);
        sampler.step_y[i] = (float)(to.y / plane->bin);
    }
    return sampler;
}

/* Interpolates four points around the centre of a square. False if one is outside the plane. */
static bool sample(const struct sampler *sampler, int column, int row, float spread, floats *levels)
{
    const struct plane *plane = sampler->plane;
    const int *first = sampler->squares->first;
    struct place centre = grid_place(sampler->grid, first[ACROSS] + column, first[DOWN] + row);
    struct place origin = plane_place(plane, 0.5, 0.5);
    floats x = (float)((centre.x - origin.x) / plane->bin) + spread * sampler->step_x;
    floats y = (float)((centre.y - origin.y) / plane->bin) + spread * sampler->step_y;
    if (!lanes_are_all((x >= 0) & (x < (float)plane->columns - 1) & (y >= 0) &
                       (y < (float)plane->rows - 1)))
        return false;

    ints left = __builtin_convertvector(x, ints), top = __builtin_convertvector(y, ints);
    floats right = x - __builtin_convertvector(left, floats);
    floats below = y - __builtin_convertvector(top, floats);
    floats near[LANES];
    for (int i = 0; i < LANES; i++) {
        const float *upper = plane_row(plane, top[i]) + left[i];
        near[i] = (floats){upper[0], upper[1], upper[plane->stride], upper[plane->stride + 1]};
    }
    lanes_transpose(near);
    floats upper = near[0] + right * (near[1] - near[0]);
    *levels = upper + below * (near[2] + right * (near[3] - near[2]) - upper);
    return true;
}

static float *sample_centres(struct squares *squares, const struct sampler *sampler,
                             struct arena *arena)
{
    int columns = squares->columns;
    float *levels = arena_alloc(arena, (size_t)columns * (size_t)squares->rows, sizeof *levels);
    for (int row = SQUARES_MARGIN; row < squares->rows - SQUARES_MARGIN; row++)
        for (int column = SQUARES_MARGIN; column < columns - SQUARES_MARGIN; column++) {
            floats samples;
            if (!sample(sampler, column, row, CENTRE_SPREAD, &samples))
                continue;
            squares->items[row * columns + column].seen = true;
            levels[row * columns + column] = lanes_sum(samples) / LANES;
        }
    return levels;
}

/* Takes the lighting out of the levels, so that a plain square has 1 or -1. Returns the colours. */
static float *normalise(struct squares *squares, float *levels, const struct shading *shading,
                        struct arena *arena)
{
    float *colours =
        arena_alloc(arena, (size_t)squares->columns * (size_t)squares->rows, sizeof *colours);
    for (int row = 0, i = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++, i++) {
            colours[i] = plain_colour(column, row);
            if (shading[i].contrast <= 0)
                continue;
            levels[i] = (levels[i] - shading[i].grey) / shading[i].contrast;
            squares->items[i].lit = true;
            squares->items[i].shade = MAX(MIN(levels[i] * colours[i], 1), -1);
            colours[i] = copysignf(1, levels[i]);
        }
    return colours;
}

/* As most inverted squares of the code are, and none of an evenly dark or bright patch. */
static bool is_inverted_alone(const struct square *square, ptrdiff_t columns)
{
    return square->shade < 0 && square[-columns - 1].shade > 0 && square[-columns + 1].shade > 0 &&
           square[columns - 1].shade > 0 && square[columns + 1].shade > 0;
}

/* Out of focus, light spills as far as the centres of the neighbours. */
static float measure_spill(const struct squares *squares, const float *levels, const float *colours,
                           struct arena *arena)
{
    int count = 0, all = squares->columns * squares->rows;
    float *spills = arena_alloc(arena, (size_t)all, sizeof *spills);
    for (int i = 0; i < all; i++) {
        if (!is_inverted_alone(&squares->items[i], squares->columns))
            continue;
        float own = support(&colours[i], squares->columns);
        if (fabsf(own) >= 4)
            spills[count++] = (levels[i] - colours[i]) / own;
    }
    return (float)fmax(fmin(quantile(spills, count, 0.5), MAX_SPILL), 0);
}

static void find_clean(struct squares *squares, const float *levels, const float *colours)
{
    for (int i = 0; i < squares->columns * squares->rows; i++) {
        if (!squares->items[i].lit)
            continue;
        float spilt = squares->spill * support(&colours[i], squares->columns);
        squares->items[i].clean = fabsf(levels[i] - colours[i] - spilt) <
                                  CLEAN_WITHIN + SPILL_DOUBT * (fabsf(spilt) + 2 * squares->spill);
    }
}

static void find_solid(struct squares *squares, const struct sampler *sampler,
                       const struct shading *shading, const float *colours)
{
    for (int row = 0, i = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++, i++) {
            floats corners;
            /* At the edge of the picture, what is in view has to do. */
            squares->items[i].solid = squares->items[i].clean &&
                                      (sample(sampler, column, row, CORNER_SPREAD, &corners) ||
                                       sample(sampler, column, row, CENTRE_SPREAD, &corners)) &&
                                      lanes_are_all((corners - shading[i].grey) * colours[i] > 0);
        }
}

struct squares squares_read(struct pyramid *pyramid, const struct grid *grid)
{
    struct arena *arena = pyramid->arena;
    double pitch = grid_least_pitch(grid);
    const struct plane *plane = pyramid_resolving(pyramid, pitch, 4);
    struct squares squares = cover(plane, grid, arena);
    struct sampler sampler = sampler_of(&squares, plane, grid);

    float *levels = sample_centres(&squares, &sampler, arena);
    const struct shading *shading = shading_of(&squares, levels, arena);
    const float *colours = normalise(&squares, levels, shading, arena);
    squares.spill = measure_spill(&squares, levels, colours, arena);
    find_clean(&squares, levels, colours);
    if (pitch >= MIN_SOLID_PITCH) {
        sampler = sampler_of(&squares, pyramid_resolving(pyramid, pitch, 8), grid);
        find_solid(&squares, &sampler, shading, colours);
    }
    return squares;
}
