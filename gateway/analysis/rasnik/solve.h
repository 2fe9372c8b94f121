/* From a picture to the place of the mask in it, stage by stage. */
#pragma once

#include "gateway/analysis/rasnik/refine.h"

struct solution {
    const char *failure; /* NULL if it is certain; then all of the rest is set */
    bool has_grid;       /* `refined.grid` and `squares` are set, whether or not it failed */
    struct refined refined;
    struct squares squares;
    struct code code;
};

/* `orientation` is 0 if it is not known, and `rotation` is the rough one, in rad. The solution
 * lives in the arena. */
struct solution rasnik_solve(const struct image *image, unsigned orientation, double rotation,
                             struct arena *arena);
