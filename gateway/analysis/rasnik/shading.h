/* The grey between bright and dark, and the contrast, around each square of a chessboard. */
#pragma once

#include "gateway/analysis/rasnik/squares.h"

struct shading {
    float grey;
    float contrast; /* from grey to bright; 0 where no chessboard shows */
};

/* `levels`, and what it returns, have one item for each square. */
struct shading *shading_of(const struct squares *squares, const float *levels, struct arena *arena);
