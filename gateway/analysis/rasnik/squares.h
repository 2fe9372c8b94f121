/* What each square of the grid looks like, whatever the lighting. */
#pragma once

#include "gateway/analysis/rasnik/grid.h"

struct square {
    bool seen;  /* it is within the bounds */
    bool lit;   /* there is a chessboard around it */
    bool clean; /* it is neither brighter nor darker than a square of the mask can be */
    bool solid; /* it is large, and its colour reaches into all its corners, as dust does not */
    /* From 1 if it has the colour that a plain chessboard has there, to -1 if it is inverted. */
    float shade;
};

/* Column 0 and row 0 lie at `first` on the grid, whose two numbers are even. A margin of squares
 * that are not seen surrounds the picture. */
struct squares {
    int first[AXES];
    int columns, rows;
    struct square *items;
    float spill; /* how much brighter blur makes a square's centre, for each unit of support */
};

enum { SQUARES_MARGIN = 3 };

struct squares squares_read(struct pyramid *pyramid, const struct grid *grid);

static inline const struct square *square_at(const struct squares *squares, int column, int row)
{
    return &squares->items[row * squares->columns + column];
}

/* 1 where a plain chessboard is bright, and -1 where it is dark. */
static inline float plain_colour(int column, int row)
{
    return (column + row) % 2 ? -1 : 1;
}

/* How much more of its own colour a square has beside it than on a plain chessboard. `colour`
 * points into an array that has 1 for each bright square and -1 for each dark one. */
static inline float support(const float *colour, ptrdiff_t columns)
{
    return 4 * colour[0] + colour[-1] + colour[1] + colour[-columns] + colour[columns];
}
