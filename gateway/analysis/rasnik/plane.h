/* The pixels within a picture's bounds as floats, at full size or binned. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "gateway/analysis/image.h"
#include "gateway/base/alloc.h"

/* A place in the picture, in its own pixels, to the right of and below the middle of its bounds.
 * Slopes and frequencies along x and y use it too. */
struct vec2 {
    double x, y;
};

struct plane {
    int columns, rows;
    int stride;         /* a whole number of lanes */
    int bin;            /* the picture's pixels along one side of ours */
    struct vec2 corner; /* the outer one, at the top left */
    float *values;
};

/* At full size, and as wide as the bounds. Both rows are included, and may lie outside them. */
struct plane plane_of_rows(const struct image *image, int top, int bottom, struct arena *arena);

enum { PYRAMID_LEVELS = 8 };

/* Level n is binned by 2 to the power n. Each is made when it is first asked for. */
struct pyramid {
    struct arena *arena;
    struct plane levels[PYRAMID_LEVELS];
};

struct pyramid pyramid_of(const struct image *image, struct arena *arena);
const struct plane *pyramid_level(struct pyramid *pyramid, int level);

/* The coarsest level at which `length`, in the picture's pixels, still spans `least` pixels. */
const struct plane *pyramid_resolving(struct pyramid *pyramid, double length, double least);

/* Takes the lighting away: the result has a mean of 0 and a mean size of about 1 everywhere, so
 * that the edge of a shadow counts for no more than a faint chessboard. */
struct plane plane_flatten(const struct plane *plane, struct arena *arena);

static inline float *plane_row(const struct plane *plane, int row)
{
    return plane->values + (ptrdiff_t)row * plane->stride;
}

/* `column` and `row` count from the outer corner, so a pixel's centre ends in .5. */
static inline struct vec2 plane_place(const struct plane *plane, double column, double row)
{
    return (struct vec2){plane->corner.x + column * plane->bin, plane->corner.y + row * plane->bin};
}

/* One of the four outer corners of the bounds. */
static inline struct vec2 plane_corner(const struct plane *plane, int number)
{
    return (struct vec2){number & 1 ? -plane->corner.x : plane->corner.x,
                         number & 2 ? -plane->corner.y : plane->corner.y};
}

static inline struct vec2 place_of(const struct image *image, struct image_point point)
{
    return (struct vec2){point.column - (image->bounds.left + image->bounds.right + 1) / 2.0,
                         point.row - (image->bounds.top + image->bounds.bottom + 1) / 2.0};
}

static inline struct image_point point_of(const struct image *image, struct vec2 place)
{
    struct vec2 origin = place_of(image, (struct image_point){0, 0});
    return (struct image_point){place.x - origin.x, place.y - origin.y};
}

/* Vectors of four floats, called lanes. The compiler turns these into SSE2 on x86-64 and NEON on
 * ARM. */

enum { LANES = 4 };

/* They need no more alignment than a float, so they can lie anywhere. */
typedef float floats __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float))));
typedef int32_t ints __attribute__((vector_size(LANES * sizeof(int32_t))));

/* Four of the eight lanes of two vectors, by their numbers. */
#ifdef __clang__
#define LANES_PICK(one, other, ...) __builtin_shufflevector(one, other, __VA_ARGS__)
#else
#define LANES_PICK(one, other, ...) __builtin_shuffle(one, other, (ints){__VA_ARGS__})
#endif

static inline floats lanes_all(float value)
{
    return (floats){value, value, value, value};
}

static inline floats lanes_from(float first)
{
    return first + (floats){0, 1, 2, 3};
}

static inline floats lanes_load(const float *from)
{
    floats lanes;
    memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

static inline void lanes_store(float *to, floats lanes)
{
    memcpy(to, &lanes, sizeof lanes);
}

static inline float lanes_sum(floats lanes)
{
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}

/* For the result of a comparison. */
static inline bool lanes_are_all(ints truths)
{
    return truths[0] & truths[1] & truths[2] & truths[3];
}

static inline floats lanes_abs(floats lanes)
{
    return (floats)((ints)lanes & INT32_MAX);
}

/* Limits each to the range from -1 to 1. */
static inline floats lanes_clamp(floats lanes)
{
    return (lanes_abs(lanes + 1) - lanes_abs(lanes - 1)) * 0.5F;
}

/* Turns four rows into four columns. */
static inline void lanes_transpose(floats rows[LANES])
{
    floats low01 = LANES_PICK(rows[0], rows[1], 0, 4, 1, 5);
    floats high01 = LANES_PICK(rows[0], rows[1], 2, 6, 3, 7);
    floats low23 = LANES_PICK(rows[2], rows[3], 0, 4, 1, 5);
    floats high23 = LANES_PICK(rows[2], rows[3], 2, 6, 3, 7);
    rows[0] = LANES_PICK(low01, low23, 0, 1, 4, 5);
    rows[1] = LANES_PICK(low01, low23, 2, 3, 6, 7);
    rows[2] = LANES_PICK(high01, high23, 0, 1, 4, 5);
    rows[3] = LANES_PICK(high01, high23, 2, 3, 6, 7);
}
