/* The picture that the decoded mask ought to give, apart from its lighting. */
#pragma once

#include "gateway/analysis/rasnik/code.h"
#include "gateway/analysis/rasnik/lanes.h"

/* Between the centres of four squares the pattern is c0 + c1 a + c2 d + c3 a d. Here a and d go
 * from -1 to 1 as the edges across and down are crossed. */
struct pattern {
    int first[AXES];
    int columns, rows;
    floats *corners; /* c0 to c3, for the corner at the bottom right of each square */
    double blur;     /* half the width of an edge, in the picture's pixels */
};

struct pattern pattern_of(const struct squares *squares, const struct code *code,
                          struct arena *arena);
