/* The pattern of a Rasnik mask: a chessboard in which every ninth column and row carries a code.
 * A code column spells its own number, over and over, by inverting squares, and so does a code
 * row. Where the two cross is a pivot, which is always inverted. */
#pragma once

#include <stdbool.h>

enum {
    MASK_PERIOD = 9, /* squares from one code line to the next */
    MASK_WORDS = 256,
    MASK_SQUARES = MASK_PERIOD * MASK_WORDS,
    MASK_ORIENTATIONS = 4,
};

/* The remainder that is never negative. */
static inline int mask_wrap(int value, int period)
{
    return (value % period + period) % period;
}

/* `place` is the number of squares past a pivot, from 1 to 8. */
static inline bool mask_bit(int word, int place)
{
    return word >> (MASK_PERIOD - 1 - place) & 1;
}

/* Square (i, j) spans X from i to i + 1 and Y from j to j + 1. */
static inline bool mask_is_inverted(int i, int j)
{
    i = mask_wrap(i, MASK_SQUARES);
    j = mask_wrap(j, MASK_SQUARES);
    int across = i % MASK_PERIOD, along = j % MASK_PERIOD;
    if (across == 0)
        return along == 0 || mask_bit(i / MASK_PERIOD, along);
    return along == 0 && mask_bit(j / MASK_PERIOD, across);
}

/* For an orientation from 1 to 4: +1 if X rises to the right of the picture, else -1. */
static inline int mask_x_direction(unsigned orientation)
{
    return orientation % 2 ? 1 : -1;
}

/* +1 if Y rises down the picture, else -1. */
static inline int mask_y_direction(unsigned orientation)
{
    return orientation > 2 ? 1 : -1;
}
