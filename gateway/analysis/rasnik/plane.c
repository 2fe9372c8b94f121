#include "gateway/analysis/rasnik/plane.h"

#include "proto/bytes.h"

/* The lighting is the mean over this many pixels to each side. */
enum { LIGHTING_REACH = 7 };

static struct plane plane_new(int columns, int rows, int bin, struct vec2 corner,
                              struct arena *arena)
{
    int stride = (columns + LANES - 1) / LANES * LANES;
    /* Binning reads a little beyond the end of the last row. */
    size_t count = (size_t)stride * (size_t)rows + LANES;
    return (struct plane){columns, rows,   stride,
                          bin,     corner, arena_alloc(arena, count, sizeof(float))};
}

static struct plane plane_like(const struct plane *plane, struct arena *arena)
{
    return plane_new(plane->columns, plane->rows, plane->bin, plane->corner, arena);
}

static void widen(float *restrict to, const uint8_t *restrict from, int count)
{
    enum { RUN = 16 }; /* a loop of a fixed length is vectorised even at -O2 */
    for (; count >= RUN; count -= RUN, to += RUN, from += RUN)
        for (int i = 0; i < RUN; i++)
            to[i] = from[i];
    for (int i = 0; i < count; i++)
        to[i] = from[i];
}

struct plane plane_of_rows(const struct image *image, int top, int bottom, struct arena *arena)
{
    struct bounds bounds = image->bounds;
    struct plane plane = plane_new(bounds.right - bounds.left + 1, bottom - top + 1, 1,
                                   place_of(image, (struct image_point){bounds.left, top}), arena);
    for (int row = top; row <= bottom; row++)
        widen(plane_row(&plane, row - top), image_row(image, (size_t)row) + bounds.left,
              plane.columns);
    return plane;
}

struct pyramid pyramid_of(const struct image *image, struct arena *arena)
{
    return (struct pyramid){arena,
                            {plane_of_rows(image, image->bounds.top, image->bounds.bottom, arena)}};
}

static struct plane halved(const struct plane *fine, struct arena *arena)
{
    struct plane coarse =
        plane_new(fine->columns / 2, fine->rows / 2, fine->bin * 2, fine->corner, arena);
    for (int row = 0; row < coarse.rows; row++) {
        const float *upper = plane_row(fine, 2 * row), *lower = plane_row(fine, 2 * row + 1);
        for (int column = 0; column < coarse.columns; column += LANES) {
            int at = 2 * column;
            floats left = lanes_load(upper + at) + lanes_load(lower + at);
            floats right = lanes_load(upper + at + LANES) + lanes_load(lower + at + LANES);
            floats sums = LANES_PICK(left, right, 0, 2, 4, 6) + LANES_PICK(left, right, 1, 3, 5, 7);
            lanes_store(plane_row(&coarse, row) + column, sums * 0.25F);
        }
    }
    return coarse;
}

const struct plane *pyramid_level(struct pyramid *pyramid, int level)
{
    for (int i = 1; i <= level; i++)
        if (!pyramid->levels[i].values)
            pyramid->levels[i] = halved(&pyramid->levels[i - 1], pyramid->arena);
    return &pyramid->levels[level];
}

const struct plane *pyramid_resolving(struct pyramid *pyramid, double length, double least)
{
    int level = 0;
    while (level + 1 < PYRAMID_LEVELS && length >= least * (2 << level))
        level++;
    return pyramid_level(pyramid, level);
}

/* How many of `count` pixels lie within reach of this one. */
static int within_reach(int index, int count)
{
    return MIN(index + LIGHTING_REACH + 1, count) - MAX(index - LIGHTING_REACH, 0);
}

/* `sums` has zeros to each side. */
static void average_along(float *means, const float *sums, const float *shares, int columns,
                          int rows)
{
    float share = 1 / (float)rows;
    for (int column = 0; column < columns; column += LANES) {
        floats sum = {0};
#pragma GCC unroll 16
        for (int i = -LIGHTING_REACH; i <= LIGHTING_REACH; i++)
            sum += lanes_load(sums + column + i);
        lanes_store(means + column, sum * lanes_load(shares + column) * share);
    }
}

static void add_row(float *sums, const struct plane *plane, int row, float factor)
{
    const float *values = plane_row(plane, row);
    for (int i = 0; i < plane->columns; i += LANES)
        lanes_store(sums + i, lanes_load(sums + i) + factor * lanes_load(values + i));
    for (int i = plane->columns; i < plane->stride; i++)
        sums[i] = 0;
}

static void average(struct plane *means, const struct plane *plane, struct arena *arena)
{
    float *sums = arena_alloc(arena, (size_t)plane->stride + 2 * LIGHTING_REACH, sizeof *sums);
    float *shares = arena_alloc(arena, (size_t)plane->stride, sizeof *shares);
    sums += LIGHTING_REACH;
    for (int column = 0; column < plane->columns; column++)
        shares[column] = 1 / (float)within_reach(column, plane->columns);
    int first = 0, end = 0;
    for (int row = 0; row < plane->rows; row++) {
        for (; end < MIN(row + LIGHTING_REACH + 1, plane->rows); end++)
            add_row(sums, plane, end, 1);
        if (first < row - LIGHTING_REACH)
            add_row(sums, plane, first++, -1);
        average_along(plane_row(means, row), sums, shares, plane->columns, end - first);
    }
}

struct plane plane_flatten(const struct plane *plane, struct arena *arena)
{
    const float least_size = 0.05F; /* counts; below it there is only rounding */
    const float most = 3;           /* so that a hot pixel counts for little */
    struct plane flat = plane_like(plane, arena), sizes = plane_like(plane, arena);
    struct plane means = plane_like(plane, arena);
    int count = plane->stride * plane->rows;

    average(&means, plane, arena);
    for (int i = 0; i < count; i += LANES) {
        floats excess = lanes_load(plane->values + i) - lanes_load(means.values + i);
        lanes_store(flat.values + i, excess);
        lanes_store(sizes.values + i, lanes_abs(excess));
    }
    average(&means, &sizes, arena);
    for (int i = 0; i < count; i += LANES) {
        floats limit = most * (lanes_load(means.values + i) + least_size);
        lanes_store(flat.values + i, most * lanes_clamp(lanes_load(flat.values + i) / limit));
    }
    return flat;
}
