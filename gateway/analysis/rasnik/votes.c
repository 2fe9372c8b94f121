#include "gateway/analysis/rasnik/votes.h"

#include <math.h>

#include "proto/bytes.h"

#define CLEAR_SHADE 0.35F

static bool is_line(const struct lattice *lattice, enum axis axis, int index)
{
    return index % MASK_PERIOD == lattice->first[axis];
}

static bool looks_plain(const struct square *square)
{
    return square->shade > CLEAR_SHADE;
}

static bool has_vote(const struct squares *squares, const struct lattice *lattice, int column,
                     int row)
{
    if (!square_at(squares, column, row)->clean)
        return false;
    /* A shadow looks like dark squares, so it takes witnesses of each colour that is in view. */
    bool seen[2] = {false, false}, witnessed[2] = {false, false};
    int reach = is_line(lattice, ACROSS, column) && is_line(lattice, DOWN, row) ? 2 : 1;
    for (int j = row - reach; j <= row + reach; j++) {
        if (is_line(lattice, DOWN, j))
            continue;
        for (int i = column - reach; i <= column + reach; i++) {
            const struct square *neighbour = square_at(squares, i, j);
            if (!neighbour->seen || is_line(lattice, ACROSS, i) || (i == column && j == row))
                continue;
            if (neighbour->shade <= 0)
                return false;
            seen[(i + j) & 1] = true;
            witnessed[(i + j) & 1] |= neighbour->clean;
        }
    }
    return (seen[0] || seen[1]) && witnessed[0] == seen[0] && witnessed[1] == seen[1];
}

/* Whether a square is inverted in the way that one of a code line or a pivot is. */
static bool stands_out(const struct square *square, ptrdiff_t columns)
{
    const struct square *above = square - columns, *below = square + columns;
    if (square->shade > -CLEAR_SHADE)
        return false;
    const struct square *diagonals[] = {above - 1, above + 1, below - 1, below + 1};
    int plain = 0, seen = 0;
    for (size_t i = 0; i < ARRAY_LEN(diagonals); i++) {
        plain += looks_plain(diagonals[i]);
        seen += diagonals[i]->seen;
    }
    return 2 * plain >= seen;
}

int votes_likely_lattices(const struct squares *squares, struct lattice lattices[MAX_LATTICES])
{
    int in_lines[AXES][MASK_PERIOD] = {0};
    for (int row = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++)
            if (stands_out(square_at(squares, column, row), squares->columns)) {
                in_lines[ACROSS][column % MASK_PERIOD]++;
                in_lines[DOWN][row % MASK_PERIOD]++;
            }

    /* A pivot counts twice, since it has to be inverted. */
    int explained[MAX_LATTICES], most = 0, count = 0;
    for (int i = 0; i < MAX_LATTICES; i++) {
        explained[i] = in_lines[ACROSS][i % MASK_PERIOD] + in_lines[DOWN][i / MASK_PERIOD];
        most = MAX(most, explained[i]);
    }
    /* Among them are those whose pivots are all out of view. */
    for (int i = 0; i < MAX_LATTICES && most > 0; i++)
        if (explained[i] >= most - MAX(most / 4, 6))
            lattices[count++] = (struct lattice){{i % MASK_PERIOD, i / MASK_PERIOD}};
    return count;
}

/* How far a square is from the code line before it. */
static int past_line(const struct lattice *lattice, enum axis axis, int index)
{
    return (index + MASK_PERIOD - lattice->first[axis]) % MASK_PERIOD;
}

static void cast(struct votes *votes, int column, int row, float vote)
{
    int right = past_line(&votes->lattice, ACROSS, column);
    int below = past_line(&votes->lattice, DOWN, row);
    if (right == 0 && below == 0)
        votes->pivots += vote;
    else if (right == 0)
        votes->lines[ACROSS][column / MASK_PERIOD][below] += vote;
    else
        votes->lines[DOWN][row / MASK_PERIOD][right] += vote;
}

struct votes votes_collect(const struct squares *squares, const struct lattice *lattice,
                           struct arena *arena)
{
    struct votes votes = {
        .lattice = *lattice,
        .line_count = {squares->columns / MASK_PERIOD + 1, squares->rows / MASK_PERIOD + 1}};
    for (int axis = 0; axis < AXES; axis++)
        votes.lines[axis] =
            arena_alloc(arena, (size_t)votes.line_count[axis], sizeof *votes.lines[axis]);

    int64_t voters = 0, sums[AXES] = {0};
    for (int row = 0; row < squares->rows; row++) {
        bool whole_row = is_line(lattice, DOWN, row);
        for (int column = whole_row ? 0 : lattice->first[ACROSS]; column < squares->columns;
             column += whole_row ? 1 : MASK_PERIOD) {
            const struct square *square = square_at(squares, column, row);
            if (!square->lit || !has_vote(squares, lattice, column, row))
                continue;
            cast(&votes, column, row,
                 square->solid ? copysignf(SOLID_VOTE, -square->shade) : -square->shade);
            sums[ACROSS] += column;
            sums[DOWN] += row;
            voters++;
        }
    }
    for (int axis = 0; axis < AXES; axis++)
        votes.middle[axis] = (int)(sums[axis] / MAX(voters, 1));
    return votes;
}

static void count_voter(struct voters *voters, bool misread, bool bright)
{
    voters->count++;
    voters->misread[bright] += misread;
}

struct tally votes_tally(const struct squares *squares, const struct lattice *lattice,
                         const struct code *code)
{
    struct tally tally = {0};
    for (int row = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++) {
            const struct square *square = square_at(squares, column, row);
            tally.seen += square->seen;
            if (!square->lit)
                continue;
            int right = past_line(lattice, ACROSS, column), below = past_line(lattice, DOWN, row);
            tally.lit++;
            tally.pivots += !right && !below;
            if (!has_vote(squares, lattice, column, row))
                continue;
            bool inverted = square->shade<0, bright = plain_colour(column, row + inverted)> 0;
            if (right && below) {
                count_voter(&tally.plain, inverted, bright);
                continue;
            }
            bool misread = inverted != code_inverts(code, column, row);
            count_voter(&tally.code, misread, bright);
            count_voter(right ? &tally.bits[DOWN][right] : &tally.bits[ACROSS][below], misread,
                        bright);
        }
    return tally;
}
