/* The pixels within a picture's bounds as floats, at full size or binned. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/base/alloc.h"

/* A place in the picture, in its own pixels, to the right of and below the middle of its bounds. */
struct place {
    double x, y;
};

struct plane {
    int columns, rows;
    int stride;          /* a whole number of lanes */
    int bin;             /* the picture's pixels along one side of ours */
    struct place corner; /* the outer one, at the top left */
    float *values;
};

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
static inline struct place plane_place(const struct plane *plane, double column, double row)
{
    return (struct place){plane->corner.x + column * plane->bin,
                          plane->corner.y + row * plane->bin};
}

/* One of the four outer corners of the bounds. */
static inline struct place plane_corner(const struct plane *plane, int number)
{
    return (struct place){number & 1 ? -plane->corner.x : plane->corner.x,
                          number & 2 ? -plane->corner.y : plane->corner.y};
}

static inline struct place place_of(const struct image *image, struct point point)
{
    return (struct place){point.column - (image->bounds.left + image->bounds.right + 1) / 2.0,
                          point.row - (image->bounds.top + image->bounds.bottom + 1) / 2.0};
}

static inline struct point point_of(const struct image *image, struct place place)
{
    struct place origin = place_of(image, (struct point){0, 0});
    return (struct point){place.x - origin.x, place.y - origin.y};
}
