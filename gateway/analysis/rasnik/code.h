/* Reading the code. A misread one is millimetres off and looks fine, so every possible reading is
 * scored against the squares, and the best counts only if it is far enough ahead of all others and
 * nothing speaks against it. */
#pragma once

#include "gateway/analysis/rasnik/squares.h"
#include "proto/rasnik_mask.h"

enum code_verdict {
    CODE_READ,
    CODE_NO_CHESSBOARD,
    CODE_ABSENT,
    CODE_UNCERTAIN,
    CODE_CONTRADICTED,
    CODE_ONE_PIVOT,
    CODE_OTHER_ORIENTATION,
};

/* The square in column c of `squares` is number origin + direction * c of the mask; and so for
 * rows.
 */
struct code {
    unsigned orientation;
    int origin[AXES], direction[AXES];
};

/* `orientation` is 0 if it is not known. */
enum code_verdict code_read(const struct squares *squares, unsigned orientation, struct code *code,
                            struct arena *arena);

static inline int code_square(const struct code *code, enum axis axis, int index)
{
    return code->origin[axis] + code->direction[axis] * index;
}

static inline bool code_inverts(const struct code *code, int column, int row)
{
    return mask_is_inverted(code_square(code, ACROSS, column), code_square(code, DOWN, row));
}
