#include "gateway/analysis/rasnik/shading.h"

#include "gateway/analysis/rasnik/lanes.h"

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
static struct corner corner_of(const struct squares *squares, const float *levels, int column,
                               int row)
{
    const struct square *square = square_at(squares, column, row);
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
static struct corner *surroundings(const struct squares *squares, const float *levels,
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

static float best_contrast(const struct squares *squares, const struct corner *around,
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

struct shading *shading_of(const struct squares *squares, const float *levels, struct arena *arena)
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
