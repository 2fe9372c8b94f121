/* What the squares say about the code. A square has a vote only if the plain squares around it look
 * as they must, so dust and the edge of a shadow have none. A vote is from -1, for a square that is
 * surely not inverted, to 1, and a solid one has more. */
#pragma once

#include "gateway/analysis/rasnik/code.h"

#define SOLID_VOTE 1.5F

enum { MAX_LATTICES = MASK_PERIOD * MASK_PERIOD };

/* Where the code lines are: the first column and row of `squares` that is one. */
struct lattice {
    int first[AXES];
};

struct votes {
    struct lattice lattice;
    /* For each code column (ACROSS) and row (DOWN), the sums of the votes at each distance from a
     * pivot, downwards or rightwards. */
    float (*lines[AXES])[MASK_PERIOD];
    int line_count[AXES];
    float pivots;
    int middle[AXES]; /* the mean column and row of the voters */
};

struct voters {
    int count;
    int misread[2]; /* too dark, and too bright */
};

/* Numbers of squares, once the code has been read. */
struct tally {
    int seen, lit;
    struct voters plain, code;
    struct voters bits[AXES][MASK_PERIOD]; /* the code, by distance from a pivot */
    int pivots;
};

/* Fills `lattices` with those that could explain the inverted squares, and returns their number. */
int votes_likely_lattices(const struct squares *squares, struct lattice lattices[MAX_LATTICES]);

struct votes votes_collect(const struct squares *squares, const struct lattice *lattice,
                           struct arena *arena);

struct tally votes_tally(const struct squares *squares, const struct lattice *lattice,
                         const struct code *code);
