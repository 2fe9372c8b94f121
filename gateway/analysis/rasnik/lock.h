/* From a guess at the grid to one that is right to a small part of a square everywhere. The phases
 * of the chessboard's two waves are measured in blocks, and followed outwards from the clearest. */
#pragma once

#include "gateway/analysis/rasnik/grid.h"

struct lock {
    struct grid grid;
    int columns, rows; /* of blocks */
    int side;          /* of a block, in the plane's pixels */
    struct shift *shifts;
    float *strengths; /* of the weaker wave: about 1 for a clean chessboard */
    float strength;   /* where it is clear */
};

/* False if no chessboard like the guess is there. */
bool lock_onto(const struct plane *flat, const struct grid *guess, struct lock *lock,
               struct arena *arena);

/* The number of pixels of the plane in which the grid holds, with at least this strength. */
int lock_area(const struct lock *lock, double strength);

/* The number of pixels of the plane in which the chessboard is clear, but is not where `grid` has
 * it. */
int lock_area_astray(const struct lock *lock, const struct grid *grid);

/* Blanks the parts of the plane in which the grid holds. */
void lock_erase(const struct lock *lock, struct plane *flat);
