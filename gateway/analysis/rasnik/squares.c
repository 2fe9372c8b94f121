/* Sampling each square of the grid, and taking the lighting out. */
#include <math.h>

#include "gateway/analysis/rasnik/plane.h"
#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

/* The grey between bright and dark, and the contrast, around a square. */
struct shading {
    float grey;
    float contrast; /* from grey to bright; 0 where no chessboard shows */
};

#define MIN_WEIGHT 1e-9F
#define MIN_LIGHT 0.12F /* of the contrast in the best part of the picture */

/* Sums over corners, at each of which four squares meet. Their mean is the grey, and the difference
 * of their diagonals gives the contrast. */
enum { WEIGHT, GREY, CONTRAST };
enum { COLUMN, ROW, RISE_RIGHT, RISE_DOWN };

struct corner {
    floats light; /* each of these is weighted */
    floats tilt;  /* and so are these: where the corner is, and how the grey rises there */
    float count, any_contrast;
};

/* The one at the bottom right of a square. Its weight is small unless the four are evenly lit and
 * plain, which leaves out the code and the edges of shadows. */
static struct corner corner_of(const struct mask_squares *squares, const float *levels, int column,
                               int row)
{
    const struct mask_square *square = square_at(squares, column, row);
    int columns = squares->columns;
    if (!square[0].seen || !square[1].seen || !square[columns].seen || !square[columns + 1].seen)
        return (struct corner){0};
    const float *upper = &levels[row * columns + column], *lower = upper + columns;
    float contrast = plain_colour(column, row) * (upper[0] - upper[1] - lower[0] + lower[1]) / 4;
    if (contrast <= 0)
        return (struct corner){.count = 1, .any_contrast = contrast};

    float grey = (upper[0] + upper[1] + lower[0] + lower[1]) / 4;
    float right = upper[1] + lower[1] - 2 * grey, down = lower[0] + lower[1] - 2 * grey;
    float weight = contrast * contrast;
    float evenness = weight / (weight + right * right + down * down);
    weight *= evenness * evenness;
    return (struct corner){weight * (floats){1, grey, contrast},
                           weight * (floats){(float)column + 0.5F, (float)row + 0.5F, right, down},
                           1, contrast};
}

/* Adds up the corners on both sides of a square, which lie `step` apart in the array. */
static inline struct corner gather(const struct corner *at, ptrdiff_t step)
{
    const struct corner *a = at - 2 * step, *b = at - step, *c = at, *d = at + step;
    const struct corner *before = at - 3 * step, *after = at + 2 * step;
    const float far = 0.1F; /* for a square between a code line and the edge of the picture */
    return (struct corner){
        far * (before->light + after->light) + a->light + d->light + 3 * (b->light + c->light),
        far * (before->tilt + after->tilt) + a->tilt + d->tilt + 3 * (b->tilt + c->tilt),
        before->count + a->count + b->count + c->count + d->count + after->count,
        before->any_contrast + a->any_contrast + b->any_contrast + c->any_contrast +
            d->any_contrast + after->any_contrast,
    };
}

/* For each square, the sums over the corners around it. */
static struct corner *surroundings(const struct mask_squares *squares, const float *levels,
                                   struct arena *arena)
{
    int columns = squares->columns, count = columns * squares->rows;
    int first = SQUARES_MARGIN * columns, end = count - first;
    struct corner *corners = arena_alloc(arena, (size_t)count, sizeof *corners);
    struct corner *along_rows = arena_alloc(arena, (size_t)count, sizeof *corners);
    for (int row = 0; row + 1 < squares->rows; row++)
        for (int column = 0; column + 1 < columns; column++)
            corners[row * columns + column] = corner_of(squares, levels, column, row);
    for (int i = first; i < end; i++)
        along_rows[i] = gather(&corners[i], 1);
    for (int i = first; i < end; i++)
        corners[i] = gather(&along_rows[i], columns);
    return corners;
}

static float best_contrast(const struct mask_squares *squares, const struct corner *around,
                           struct arena *arena)
{
    enum { EVERY = 5 }; /* neighbours have much the same */
    int count = 0, all = squares->columns * squares->rows;
    float *contrasts = arena_alloc(arena, (size_t)all / EVERY + 1, sizeof *contrasts);
    for (int i = 0; i < all; i += EVERY)
        if (squares->items[i].seen && around[i].count > 0)
            contrasts[count++] = around[i].any_contrast / around[i].count;
    return quantile(contrasts, count, 0.9);
}

/* At an edge the corners all lie to one side, so the grey is carried over from their middle. */
static struct shading shading_at(const struct corner *around, int column, int row)
{
    floats light = around->light / around->light[WEIGHT],
           tilt = around->tilt / around->light[WEIGHT];
    return (struct shading){light[GREY] + ((float)column - tilt[COLUMN]) * tilt[RISE_RIGHT] +
                                ((float)row - tilt[ROW]) * tilt[RISE_DOWN],
                            light[CONTRAST]};
}

/* `levels`, and what it returns, have one item for each square. */
static struct shading *shading_of(const struct mask_squares *squares, const float *levels,
                                  struct arena *arena)
{
    struct shading *shading =
        arena_alloc(arena, (size_t)squares->columns * (size_t)squares->rows, sizeof *shading);
    const struct corner *around = surroundings(squares, levels, arena);
    float least = MIN_LIGHT * best_contrast(squares, around, arena);
    for (int row = 0, i = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++, i++, around++)
            if (squares->items[i].seen && around->light[WEIGHT] > MIN_WEIGHT &&
                around->any_contrast > least * around->count)
                shading[i] = shading_at(around, column, row);
    return shading;
}

/* In squares, from the centre to each of four samples. */
#define CENTRE_SPREAD 0.17F
#define CORNER_SPREAD 0.33F

#define MIN_SOLID_PITCH 10 /* pixels */
#define MAX_CROSSTALK 1.0
#define CLEAN_WITHIN 0.7F    /* of the contrast */
#define CROSSTALK_ERROR 0.3F /* of the stray light */

struct sampler {
    const struct plane *plane;
    const struct grid *grid;
    const struct mask_squares *squares;
    floats step_x,
        step_y; /* in the plane, from a square's centre to one square along each diagonal */
};

static struct mask_squares squares_covering(const struct plane *plane, const struct grid *grid,
                                            struct arena *arena)
{
    struct mask_squares squares = {0};
    int counts[AXES];
    for (int axis = 0; axis < AXES; axis++) {
        double least = INFINITY, most = -INFINITY;
        for (int corner = 0; corner < 4; corner++) {
            struct vec2 place = plane_corner(plane, corner);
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

static struct sampler sampler_of(const struct mask_squares *squares, const struct plane *plane,
                                 const struct grid *grid)
{
    struct sampler sampler = {.plane = plane, .grid = grid, .squares = squares};
    double across = grid->axes[ACROSS].offset, down = grid->axes[DOWN].offset;
    for (int i = 0; i < LANES; i++) {
        struct vec2 to = grid_place(grid, across + (i & 1 ? 1 : -1), down + (i & 2 ? 1 : -1));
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
    struct vec2 centre = grid_place(sampler->grid, first[ACROSS] + column, first[DOWN] + row);
    struct vec2 origin = plane_place(plane, 0.5, 0.5);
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

static float *sample_centres(struct mask_squares *squares, const struct sampler *sampler,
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
static float *normalise(struct mask_squares *squares, float *levels, const struct shading *shading,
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
            squares->items[i].level = levels[i];
            squares->items[i].shade = MAX(MIN(levels[i] * colours[i], 1), -1);
            colours[i] = copysignf(1, levels[i]);
        }
    return colours;
}

/* As most inverted squares of the code are, and none of an evenly dark or bright patch. */
static bool is_inverted_alone(const struct mask_square *square, ptrdiff_t columns)
{
    return square->shade < 0 && square[-columns - 1].shade > 0 && square[-columns + 1].shade > 0 &&
           square[columns - 1].shade > 0 && square[columns + 1].shade > 0;
}

/* Out of focus, light spreads as far as the centres of the neighbours. */
static float measure_crosstalk(const struct mask_squares *squares, const float *levels,
                               const float *colours, struct arena *arena)
{
    int count = 0, all = squares->columns * squares->rows;
    float *shares = arena_alloc(arena, (size_t)all, sizeof *shares);
    for (int i = 0; i < all; i++) {
        if (!is_inverted_alone(&squares->items[i], squares->columns))
            continue;
        float own = support(&colours[i], squares->columns);
        if (fabsf(own) >= 4)
            shares[count++] = (levels[i] - colours[i]) / own;
    }
    return (float)fmax(fmin(quantile(shares, count, 0.5), MAX_CROSSTALK), 0);
}

static void find_clean(struct mask_squares *squares, const float *levels, const float *colours)
{
    for (int i = 0; i < squares->columns * squares->rows; i++) {
        if (!squares->items[i].lit)
            continue;
        float stray = squares->crosstalk * support(&colours[i], squares->columns);
        squares->items[i].clean =
            fabsf(levels[i] - colours[i] - stray) <
            CLEAN_WITHIN + CROSSTALK_ERROR * (fabsf(stray) + 2 * squares->crosstalk);
    }
}

static void find_solid(struct mask_squares *squares, const struct sampler *sampler,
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

struct mask_squares squares_read(struct pyramid *pyramid, const struct grid *grid)
{
    struct arena *arena = pyramid->arena;
    double pitch = grid_min_pitch(grid);
    const struct plane *plane = pyramid_resolving(pyramid, pitch, 4);
    struct mask_squares squares = squares_covering(plane, grid, arena);
    struct sampler sampler = sampler_of(&squares, plane, grid);

    float *levels = sample_centres(&squares, &sampler, arena);
    const struct shading *shading = shading_of(&squares, levels, arena);
    const float *colours = normalise(&squares, levels, shading, arena);
    squares.crosstalk = measure_crosstalk(&squares, levels, colours, arena);
    find_clean(&squares, levels, colours);
    if (pitch >= MIN_SOLID_PITCH) {
        sampler = sampler_of(&squares, pyramid_resolving(pyramid, pitch, 8), grid);
        find_solid(&squares, &sampler, shading, colours);
    }
    return squares;
}
