/* Reading the mask's code from the votes of its squares. */
#include <math.h>

#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

/* A square has a vote only if the plain squares around it look
 * as they must, so dust and the edge of a shadow have none. A vote is from -1, for a square that is
 * surely not inverted, to 1, and a solid one has more. */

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

#define CLEAR_SHADE 0.35F

static bool is_line(const struct lattice *lattice, enum axis axis, int index)
{
    return index % MASK_PERIOD == lattice->first[axis];
}

static bool looks_plain(const struct mask_square *square)
{
    return square->shade > CLEAR_SHADE;
}

static bool has_vote(const struct mask_squares *squares, const struct lattice *lattice, int column,
                     int row)
{
    if (!square_at(squares, column, row)->clean)
        return false;
    /* A shadow looks like dark squares, so a clean neighbour is needed of each colour that is in
     * view. */
    bool seen[2] = {false, false}, confirmed[2] = {false, false};
    int reach = is_line(lattice, ACROSS, column) && is_line(lattice, DOWN, row) ? 2 : 1;
    for (int j = row - reach; j <= row + reach; j++) {
        if (is_line(lattice, DOWN, j))
            continue;
        for (int i = column - reach; i <= column + reach; i++) {
            const struct mask_square *neighbour = square_at(squares, i, j);
            if (!neighbour->seen || is_line(lattice, ACROSS, i) || (i == column && j == row))
                continue;
            if (neighbour->shade <= 0)
                return false;
            seen[(i + j) & 1] = true;
            confirmed[(i + j) & 1] |= neighbour->clean;
        }
    }
    return (seen[0] || seen[1]) && confirmed[0] == seen[0] && confirmed[1] == seen[1];
}

/* Whether a square is inverted in the way that one of a code line or a pivot is. */
static bool stands_out(const struct mask_square *square, ptrdiff_t columns)
{
    const struct mask_square *above = square - columns, *below = square + columns;
    if (square->shade > -CLEAR_SHADE)
        return false;
    const struct mask_square *diagonals[] = {above - 1, above + 1, below - 1, below + 1};
    int plain = 0, seen = 0;
    for (size_t i = 0; i < ARRAY_LEN(diagonals); i++) {
        plain += looks_plain(diagonals[i]);
        seen += diagonals[i]->seen;
    }
    return 2 * plain >= seen;
}

/* Fills `lattices` with those that could explain the inverted squares, and returns their number. */
static int votes_likely_lattices(const struct mask_squares *squares,
                                 struct lattice lattices[MAX_LATTICES])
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

static void add_vote(struct votes *votes, int column, int row, float vote)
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

static struct votes votes_collect(const struct mask_squares *squares, const struct lattice *lattice,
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
            const struct mask_square *square = square_at(squares, column, row);
            if (!square->lit || !has_vote(squares, lattice, column, row))
                continue;
            add_vote(&votes, column, row,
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

static struct tally votes_tally(const struct mask_squares *squares, const struct lattice *lattice,
                                const struct mask_code *code)
{
    struct tally tally = {0};
    for (int row = 0; row < squares->rows; row++)
        for (int column = 0; column < squares->columns; column++) {
            const struct mask_square *square = square_at(squares, column, row);
            tally.seen += square->seen;
            if (!square->lit)
                continue;
            int right = past_line(lattice, ACROSS, column), below = past_line(lattice, DOWN, row);
            tally.lit++;
            tally.pivots += !right && !below;
            if (!has_vote(squares, lattice, column, row))
                continue;
            bool inverted = square->shade < 0;
            bool bright = plain_colour(column, row + inverted) > 0;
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

enum { MIN_PLAIN_SQUARES = 40 };

#define MAX_MISREAD 0.1     /* of the plain squares */
#define SPOTLESS_SHARE 0.94 /* of all the squares have a vote */
#define ACCEPTED_RISK 1e-5  /* that as many squares are misread as the best reading is ahead */
#define MIN_BIT_CHANCE 2e-4 /* that blemishes explain the misreads of one bit */

/* A score is the sum of the votes of all the squares that a reading says are inverted. So the
 * difference of two scores is the number of squares that tell them apart. */
struct ranking {
    float best, second;
};

struct candidate {
    struct mask_code code;
    struct lattice lattice;
    struct ranking ranking;
};

/* True if it is the best so far. */
static bool rank(struct ranking *ranking, float score)
{
    ranking->second = MAX(ranking->second, MIN(score, ranking->best));
    bool is_best = score > ranking->best;
    ranking->best = MAX(ranking->best, score);
    return is_best;
}

/* Adds what a line's votes give to each word that the first line might have. */
static void score_line(float scores[MASK_WORDS], const float *votes, int bit_direction, int step)
{
    float of_word[MASK_WORDS] = {0};
    for (int place = MASK_PERIOD - 1, bit = 1; place > 0; place--, bit *= 2)
        for (int word = 0; word < bit; word++)
            of_word[bit + word] =
                of_word[word] + votes[bit_direction > 0 ? place : MASK_PERIOD - place];
    for (int word = 0; word < MASK_WORDS; word++)
        scores[word] += of_word[(word + step) & (MASK_WORDS - 1)];
}

/* Finds the words along one axis, which must step by one from line to line. */
static struct ranking read_axis(const struct votes *votes, enum axis axis, struct candidate *of)
{
    int direction = of->code.direction[axis], bit_direction = of->code.direction[!axis];
    float scores[MASK_WORDS] = {0};
    for (int line = 0; line < votes->line_count[axis]; line++)
        score_line(scores, votes->lines[axis][line], bit_direction, direction * line);

    struct ranking ranking = {-INFINITY, -INFINITY};
    int best = 0;
    for (int word = 0; word < MASK_WORDS; word++)
        if (rank(&ranking, scores[word]))
            best = word;
    /* The first line may lie beyond the edge of the mask, but the middle of what is seen cannot. */
    int origin = MASK_PERIOD * best - direction * of->lattice.first[axis];
    int middle = origin + direction * votes->middle[axis];
    of->code.origin[axis] = origin + mask_wrap(middle, MASK_SQUARES) - middle;
    return ranking;
}

static struct candidate read_as(const struct votes *votes, unsigned orientation)
{
    struct candidate candidate = {
        .code = {orientation,
                 .direction = {mask_x_direction(orientation), mask_y_direction(orientation)}},
        .lattice = votes->lattice};
    struct ranking across = read_axis(votes, ACROSS, &candidate);
    struct ranking down = read_axis(votes, DOWN, &candidate);
    candidate.ranking.best = votes->pivots + across.best + down.best;
    candidate.ranking.second =
        candidate.ranking.best - MIN(across.best - across.second, down.best - down.second);
    return candidate;
}

static void consider(struct candidate *leader, const struct candidate *other)
{
    if (rank(&leader->ranking, other->ranking.best)) {
        leader->code = other->code;
        leader->lattice = other->lattice;
    }
    rank(&leader->ranking, other->ranking.second);
}

static double misread_share(const struct voters *voters)
{
    return (voters->misread[0] + voters->misread[1] + 0.1) / (voters->count + 1);
}

/* There is no sign of dust or of a shadow. */
static bool is_spotless(const struct tally *tally)
{
    const struct voters *plain = &tally->plain, *code = &tally->code;
    return plain->misread[0] + plain->misread[1] + code->misread[0] + code->misread[1] == 0 &&
           plain->count + code->count >= SPOTLESS_SHARE * tally->seen;
}

/* The lead, in votes, that rules out chance. One solid square is enough only in a spotless picture.
 */
static double needed_lead(const struct tally *tally)
{
    const double usual_vote = 0.65, margin = 0.05;
    if (is_spotless(tally))
        return SOLID_VOTE - margin;
    return fmax(SOLID_VOTE + margin,
                usual_vote * log(ACCEPTED_RISK) / log(misread_share(&tally->plain)));
}

/* Blemishes fall anywhere. This is the chance that as many of the squares that are too dark, or too
 * bright, would be squares of the code. */
static double chance_of_misreads(const struct tally *tally, bool too_bright)
{
    int in_code = tally->code.misread[too_bright], all = in_code + tally->plain.misread[too_bright];
    double odds = (tally->code.count + 1.0) / tally->plain.count;
    double log_term = -all * log1p(odds), chance = 0;
    for (int count = 0; count <= all; count++) {
        chance += count >= in_code ? exp(log_term) : 0;
        log_term += log(odds * MAX(all - count, 1) / (count + 1));
    }
    return chance;
}

/* About the chance that blemishes, as common as they are elsewhere, hit one bit this often. */
static double chance_in_bit(const struct tally *tally, const struct voters *bit, bool too_bright)
{
    const double unseen = too_bright ? 0.3 : 1; /* a glint is rarer than dust */
    int here = bit->misread[too_bright];
    int elsewhere = tally->plain.misread[too_bright] + tally->code.misread[too_bright] - here;
    double expected = bit->count * (elsewhere + unseen) / (tally->plain.count + tally->code.count);
    double chance = 1;
    for (int count = 1; count <= here; count++)
        chance *= expected / count;
    return chance;
}

/* Dust only darkens, and a glint only brightens. Another code does both, and in the same bits. */
static bool is_disputed(const struct tally *tally, const struct voters *bit)
{
    return (bit->misread[0] && bit->misread[1] && misread_share(bit) > 0.15) ||
           chance_in_bit(tally, bit, false) * chance_in_bit(tally, bit, true) < MIN_BIT_CHANCE;
}

static bool is_contradicted(const struct tally *tally)
{
    for (int axis = 0; axis < AXES; axis++)
        for (int place = 0; place < MASK_PERIOD; place++)
            if (is_disputed(tally, &tally->bits[axis][place]))
                return true;
    const struct voters *code = &tally->code;
    /* Glints or dust that hit several squares of the code would hit plain ones too. */
    if ((code->misread[1] >= 2 && !tally->plain.misread[1]) ||
        (code->misread[0] >= 3 && !tally->plain.misread[0]))
        return true;
    double chance = chance_of_misreads(tally, false) * chance_of_misreads(tally, true);
    if (code->misread[0] && code->misread[1])
        return chance < 0.12 && misread_share(code) > 0.01;
    return chance < 0.012 && misread_share(code) > 0.025;
}

static enum code_status check_reading(const struct mask_squares *squares,
                                      const struct candidate *chosen, float best_of_all,
                                      unsigned orientation)
{
    struct tally tally = votes_tally(squares, &chosen->lattice, &chosen->code);
    if (tally.plain.count < MAX(MIN_PLAIN_SQUARES, tally.lit / 8) ||
        misread_share(&tally.plain) > MAX_MISREAD)
        return CODE_NO_CHESSBOARD;
    double lead = needed_lead(&tally);
    if (best_of_all < lead)
        return CODE_ABSENT;
    if (best_of_all - chosen->ranking.best > lead)
        return CODE_OTHER_ORIENTATION;
    if (is_contradicted(&tally))
        return CODE_CONTRADICTED;
    if (!orientation && tally.pivots < 2)
        return CODE_ONE_PIVOT;
    return chosen->ranking.best - chosen->ranking.second < lead ? CODE_UNCERTAIN : CODE_READ;
}

enum code_status code_read(const struct mask_squares *squares, unsigned orientation,
                           struct mask_code *code, struct arena *arena)
{
    struct lattice lattices[MAX_LATTICES];
    int count = votes_likely_lattices(squares, lattices);
    struct candidate chosen = {.code.direction = {1, 1}, .ranking = {-INFINITY, 0}};
    float best_of_all = 0;
    for (int i = 0; i < count; i++) {
        struct votes votes = votes_collect(squares, &lattices[i], arena);
        for (unsigned tried = 1; tried <= MASK_ORIENTATIONS; tried++) {
            struct candidate candidate = read_as(&votes, tried);
            best_of_all = MAX(best_of_all, candidate.ranking.best);
            if (!orientation || tried == orientation)
                consider(&chosen, &candidate);
        }
    }
    *code = chosen.code;
    return check_reading(squares, &chosen, best_of_all, orientation);
}
