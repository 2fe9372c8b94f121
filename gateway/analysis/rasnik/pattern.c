#include "gateway/analysis/rasnik/pattern.h"

/* 1 for a bright square and -1 for a dark one. */
static float *colours_of(const struct squares *squares, const struct code *code,
                         struct arena *arena)
{
    float *colours =
        arena_alloc(arena, (size_t)squares->columns * (size_t)squares->rows, sizeof *colours);
    for (int row = 0, i = 0; row < squares->rows; row++) {
        bool code_row = code_square(code, DOWN, row) % MASK_PERIOD == 0;
        for (int column = 0; column < squares->columns; column++, i++) {
            bool in_line = code_row || code_square(code, ACROSS, column) % MASK_PERIOD == 0;
            bool inverted = in_line && code_inverts(code, column, row);
            colours[i] = plain_colour(column, row + inverted);
        }
    }
    return colours;
}

struct pattern pattern_of(const struct squares *squares, const struct code *code,
                          struct arena *arena)
{
    int columns = squares->columns, count = columns * squares->rows;
    const float *colours = colours_of(squares, code, arena);
    float *centres = arena_alloc(arena, (size_t)count, sizeof *centres);
    for (int i = columns; i < count - columns; i++)
        centres[i] = colours[i] + squares->spill * support(&colours[i], columns);

    struct pattern pattern = {{squares->first[ACROSS], squares->first[DOWN]},
                              columns,
                              squares->rows,
                              .corners = arena_alloc(arena, (size_t)count, sizeof(floats))};
    for (int i = 0; i < count - columns - 1; i++) {
        const float *upper = &centres[i], *lower = upper + columns;
        floats sums = upper[0] * (floats){1, -1, -1, 1} + upper[1] * (floats){1, 1, -1, -1} +
                      lower[0] * (floats){1, -1, 1, -1} + lower[1];
        pattern.corners[i] = sums / 4;
    }
    return pattern;
}
