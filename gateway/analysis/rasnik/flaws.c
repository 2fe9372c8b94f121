/* Two flaws that move the result while the grid still fits well: a reflection of the mask, and a
 * slip of the readout. */
#include <complex.h>
#include <math.h>

#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

/* A reflection's chessboard adds to the mask's own, and the sum is a chessboard that lies a little
 * to one side. Only the reflection's code lines give it away. They make some plain squares brighter
 * or darker, in the pattern of the mask's own code but at another place. */

enum { MAX_OFFSET = 2 * MASK_PERIOD, OFFSETS = 2 * MAX_OFFSET + 1 }; /* in squares */
enum { MIN_COVERED_SQUARES = 6 };
enum blur_term {
    LEVEL,
    CONTRAST,
    BESIDE,
    ABOVE,
    DIAGONAL,
    TWO_AWAY,
    KNIGHT,
    BLUR_TERMS,
    LOSS = BLUR_TERMS
};
_Static_assert(LOSS + 1 == 2 * LANES, "the terms and the loss fill two vectors");

#define MIN_SIGNIFICANCE 5.0
#define SURE_SIGNIFICANCE 7.0

/* A strength is the share of the mask's contrast with which the other code shows. That is about
 * half of the reflection's brightness. */
#define MIN_STRENGTH 0.02           /* errors in the lighting of the squares give nearly as much */
#define STRENGTH_PER_CROSSTALK 0.04 /* and more if they are out of focus */
#define MAX_STRENGTH 0.07
#define SHIFT_PER_STRENGTH 0.7 /* squares; nine in ten rendered reflections move it by less */

/* A sum of losses. A loss is how much of its plain colour a plain square lacks. */
struct loss {
    float sum, count;
};

/* For each column (ACROSS) and row (DOWN), the losses of its squares by their index along it,
 * modulo the code's period. They are stored twice, so that a period can be read from any start. */
struct folded_losses {
    struct loss (*lines[AXES])[2 * MASK_PERIOD];
    int line_count[AXES];
    double deviation; /* of one square */
};

static bool is_code_line(const struct mask_code *code, enum axis axis, int index)
{
    return code_square(code, axis, index) % MASK_PERIOD == 0;
}

/* Whether each square is inverted. */
static const bool *inversions(const struct mask_squares *squares, const struct mask_code *code,
                              struct arena *arena)
{
    bool *inverted =
        arena_alloc(arena, (size_t)squares->columns * (size_t)squares->rows, sizeof *inverted);
    for (int row = 0, i = 0; row < squares->rows; row++) {
        bool code_row = is_code_line(code, DOWN, row);
        for (int column = 0; column < squares->columns; column++, i++)
            inverted[i] =
                (code_row || is_code_line(code, ACROSS, column)) && code_inverts(code, column, row);
    }
    return inverted;
}

/* Blur spreads the light of the mask's own code to the plain squares near it, equally to opposite
 * sides. That is fitted and taken away first. */
static void blur_terms(const bool *at, ptrdiff_t columns, float colour, float terms[BLUR_TERMS])
{
    terms[LEVEL] = colour;
    terms[CONTRAST] = 1;
    terms[BESIDE] = (float)(at[-1] + at[1]);
    terms[ABOVE] = (float)(at[-columns] + at[columns]);
    terms[DIAGONAL] =
        (float)(at[-columns - 1] + at[-columns + 1] + at[columns - 1] + at[columns + 1]);
    terms[TWO_AWAY] = (float)(at[-2] + at[2] + at[-2 * columns] + at[2 * columns]);
    terms[KNIGHT] =
        (float)(at[-2 * columns - 1] + at[-2 * columns + 1] + at[-columns - 2] + at[-columns + 2] +
                at[columns - 2] + at[columns + 2] + at[2 * columns - 1] + at[2 * columns + 1]);
}

struct plain_square {
    int column, row;
    float values[LOSS + 1]; /* its terms, and then its loss */
};

/* Returns their number. */
static int list_plain_squares(const struct mask_squares *squares, const struct mask_code *code,
                              struct plain_square *list, struct arena *arena)
{
    const bool *inverted = inversions(squares, code, arena);
    int count = 0;
    for (int row = 0; row < squares->rows; row++) {
        if (is_code_line(code, DOWN, row))
            continue;
        for (int column = 0; column < squares->columns; column++) {
            const struct mask_square *square = square_at(squares, column, row);
            if (!square->lit || is_code_line(code, ACROSS, column))
                continue;
            float colour = plain_colour(column, row);
            list[count] =
                (struct plain_square){column, row, .values[LOSS] = 1 - colour * square->level};
            blur_terms(&inverted[square - squares->items], squares->columns, colour,
                       list[count++].values);
        }
    }
    return count;
}

/* Dust and shadows give a few squares losses far beyond this. */
static float usual_loss(const struct plain_square *list, int count)
{
    enum { MAX_SAMPLES = 200 };
    float sizes[MAX_SAMPLES];
    int samples = MIN(count, MAX_SAMPLES);
    for (int i = 0; i < samples; i++)
        sizes[i] = fabsf(list[i * count / samples].values[LOSS]);
    return fmaxf(quantile(sizes, samples, 0.75), 1e-3F);
}

/* The normal equations are summed in lanes, which is several times quicker than equations_add. */
static struct equations blur_equations(const struct plain_square *list, int count, float usual)
{
    floats sums[BLUR_TERMS][2] = {0};
    for (const struct plain_square *square = list; square < list + count; square++) {
        float weight = 2 * usual / MAX(fabsf(square->values[LOSS]), 2 * usual);
        floats low = weight * lanes_load(square->values);
        floats high = weight * lanes_load(square->values + LANES);
#pragma GCC unroll 7
        for (int term = 0; term < BLUR_TERMS; term++) {
            sums[term][0] += square->values[term] * low;
            sums[term][1] += square->values[term] * high;
        }
    }
    struct equations fit = {.count = BLUR_TERMS};
    for (int term = 0; term < BLUR_TERMS; term++) {
        for (int other = 0; other <= term; other++)
            fit.matrix[term][other] = sums[term][other / LANES][other % LANES];
        fit.matrix[term][term] += 1; /* so that it has a solution whatever is in view */
        fit.right[term] = sums[term][1][LOSS - LANES];
    }
    return fit;
}

static void subtract_blur(struct plain_square *list, int count, float usual)
{
    struct equations fit = blur_equations(list, count, usual);
    if (!equations_factor(&fit))
        return;
    double amounts[BLUR_TERMS];
    equations_solve(&fit, amounts);
    float factors[2 * LANES] = {0};
    for (int term = 0; term < BLUR_TERMS; term++)
        factors[term] = (float)amounts[term];
    for (struct plain_square *square = list; square < list + count; square++)
        square->values[LOSS] -=
            lanes_sum(lanes_load(factors) * lanes_load(square->values) +
                      lanes_load(factors + LANES) * lanes_load(square->values + LANES));
}

/* No loss counts for more than `limit`. */
static struct folded_losses fold_losses(const struct mask_squares *squares,
                                        const struct plain_square *list, int count, float limit,
                                        struct arena *arena)
{
    struct folded_losses folded = {.line_count = {squares->columns, squares->rows}};
    for (int axis = 0; axis < AXES; axis++)
        folded.lines[axis] =
            arena_alloc(arena, (size_t)folded.line_count[axis], sizeof *folded.lines[axis]);
    double power = 0;
    for (const struct plain_square *square = list; square < list + count; square++) {
        struct loss *in_column = &folded.lines[ACROSS][square->column][square->row % MASK_PERIOD];
        struct loss *in_row = &folded.lines[DOWN][square->row][square->column % MASK_PERIOD];
        float loss = MAX(MIN(square->values[LOSS], limit), -limit);
        in_column[0] = in_column[MASK_PERIOD] =
            (struct loss){in_column->sum + loss, in_column->count + 1};
        in_row[0] = in_row[MASK_PERIOD] = (struct loss){in_row->sum + loss, in_row->count + 1};
        power += loss * loss;
    }
    folded.deviation = fmax(sqrt(power / MAX(count, 1)), 1e-3);
    return folded;
}

/* Adds up the losses under the inverted squares of the code columns (ACROSS) or rows (DOWN), with
 * the lines moved sideways by `offset`, and along themselves by each number of squares. */
static void losses_under_lines(const struct folded_losses *folded, const struct mask_code *code,
                               enum axis axis, int offset, struct loss *restrict sums)
{
    int first = mask_wrap(offset - code->origin[axis] * code->direction[axis], MASK_PERIOD);
    for (int line = first; line < folded->line_count[axis]; line += MASK_PERIOD)
        for (int along = 0; along < MASK_PERIOD; along++) {
            /* A pivot counts for its column alone. */
            if (axis == ACROSS ? !code_inverts(code, line - offset, along)
                               : is_code_line(code, ACROSS, along) ||
                                     !code_inverts(code, along, line - offset))
                continue;
            const struct loss *losses = &folded->lines[axis][line][along];
#pragma GCC unroll 9
            for (int moved = 0; moved < MASK_PERIOD; moved++) {
                sums[moved].sum += losses[moved].sum;
                sums[moved].count += losses[moved].count;
            }
        }
}

/* Where the mask's code, moved by some squares, matches the losses best. In a mirror image only the
 * columns or only the rows keep their order of bits, so each set is also tried alone. */
struct match {
    int offset[AXES];
    bool uses[AXES];
    double score; /* the square of the sum of the losses, over their number */
};

static inline void try_match(struct match *best, struct loss under, struct match match)
{
    if (under.count < MIN_COVERED_SQUARES || under.sum * under.sum <= best->score * under.count)
        return;
    *best = match;
    best->score = under.sum * under.sum / under.count;
}

static struct match best_match(const struct folded_losses *folded, const struct mask_code *code)
{
    struct loss under[AXES][OFFSETS][MASK_PERIOD] = {0};
    for (enum axis axis = 0; axis < AXES; axis++)
        for (int i = 0; i < OFFSETS; i++)
            losses_under_lines(folded, code, axis, i - MAX_OFFSET, under[axis][i]);

    struct match best = {0};
    for (int i = 0; i < OFFSETS; i++) {
        int offset = i - MAX_OFFSET;
        for (int j = 0; j < OFFSETS; j++) {
            struct loss columns = under[ACROSS][i][j % MASK_PERIOD];
            struct loss rows = under[DOWN][j][i % MASK_PERIOD];
            try_match(&best, (struct loss){columns.sum + rows.sum, columns.count + rows.count},
                      (struct match){{offset, j - MAX_OFFSET}, .uses = {true, true}});
        }
        for (int j = 0; j < MASK_PERIOD; j++) {
            try_match(&best, under[ACROSS][i][j],
                      (struct match){{offset, j}, .uses[ACROSS] = true});
            try_match(&best, under[DOWN][i][j], (struct match){{j, offset}, .uses[DOWN] = true});
        }
    }
    return best;
}

/* The mean loss under the moved code, without its extremes. An inversion is a loss of 2. */
static double strength_of(const struct match *match, const struct mask_code *code,
                          const struct plain_square *list, int count, struct arena *arena)
{
    float *losses = arena_alloc(arena, (size_t)count, sizeof *losses);
    int covered = 0;
    for (int i = 0; i < count; i++) {
        int column = list[i].column - match->offset[ACROSS],
            row = list[i].row - match->offset[DOWN];
        if (match->uses[is_code_line(code, ACROSS, column) ? ACROSS : DOWN] &&
            code_inverts(code, column, row))
            losses[covered++] = list[i].values[LOSS];
    }
    float low = quantile(losses, covered, 0.15), high = quantile(losses, covered, 0.85), sum = 0;
    for (int i = 0; i < covered; i++)
        sum += MAX(MIN(losses[i], high), low);
    return fabsf(sum) / (2.0 * covered);
}

struct mask_flaw find_reflection(const struct mask_squares *squares, const struct mask_code *code,
                                 struct arena *arena)
{
    struct plain_square *list =
        arena_alloc(arena, (size_t)squares->columns * (size_t)squares->rows, sizeof *list);
    int count = list_plain_squares(squares, code, list, arena);
    subtract_blur(list, count, usual_loss(list, count));
    struct folded_losses folded = fold_losses(squares, list, count, usual_loss(list, count), arena);
    struct match match = best_match(&folded, code);
    double significance = sqrt(match.score) / folded.deviation;
    double strength =
        significance > MIN_SIGNIFICANCE ? strength_of(&match, code, list, count, arena) : 0;
    if (strength < MIN_STRENGTH + STRENGTH_PER_CROSSTALK * squares->crosstalk)
        return (struct mask_flaw){0};
    return (struct mask_flaw){SHIFT_PER_STRENGTH * strength,
                              strength > MAX_STRENGTH && significance > SURE_SIGNIFICANCE};
}

/* If the readout gains or loses a few pixels, all the rows after that lie to one side. Near the top
 * of the picture the few rows that are right would pass for a blemish. So the phase of the
 * chessboard along the rows is compared just above and just below every row, in several strips. */

enum { MAX_STRIPS = 12, MIN_STRIPS = 4, MIN_WINDOW_ROWS = 4 };

#define MIN_EXPLAINED 0.5F /* of the pixels' variance; with less, the chessboard is not clear */
#define MIN_SLIP 0.5       /* pixels */
#define MIN_SLIP_SIGNIFICANCE 5.0

/* In a noisy picture a few strips agree by chance at some row. So a refusal needs more
 * significance, by this much divided among the strips. */
#define FURTHER_SLIP_SIGNIFICANCE 50.0
#define ERROR_PER_SLIP 1.0 /* a slip near the top measures less than it is */

/* The chessboard's phase in the rows from `first` to before `end`, and as its size how much of the
 * pattern they show; or 0 if it is not clear there. `totals` has the sums over the rows before each
 * row. */
static float complex wave_in(const struct row_sums *totals, int first, int end, float wavenumber)
{
    floats model = totals[end].model - totals[first].model;
    floats pixels = totals[end].pixels - totals[first].pixels;
    float determinant = model[0] * model[2] - model[1] * model[1];
    if (!(determinant > 0))
        return 0;
    float real = (pixels[0] * model[2] - pixels[1] * model[1]) / determinant;
    float imaginary = (pixels[1] * model[0] - pixels[0] * model[1]) / determinant;
    float explained = real * pixels[0] + imaginary * pixels[1];
    if (explained <= MIN_EXPLAINED * MAX(pixels[2], 1))
        return 0;
    imaginary *= wavenumber;
    return (real + imaginary * I) * sqrtf(model[0] / (real * real + imaginary * imaginary));
}

/* `changes` has, for each strip, the change of phase from above a row to below it. */
static struct mask_flaw slip_of(const float complex *changes, int count, double min_angle)
{
    float complex sum = 0;
    for (int i = 0; i < count; i++)
        sum += changes[i];
    if (count < MIN_STRIPS || fabsf(cargf(sum)) < min_angle)
        return (struct mask_flaw){0};
    double size = cabsf(sum), scatter = 0;
    for (int i = 0; i < count; i++)
        scatter += pow(cimagf(changes[i] * conjf(sum)) / size, 2);
    double deviation = sqrt(scatter * count / (count - 1)) / size;
    double angle = fabs(cargf(sum));
    double surplus = fmin(angle, M_PI / 2) - MIN_SLIP_SIGNIFICANCE * deviation;
    return (struct mask_flaw){surplus > 0 ? ERROR_PER_SLIP * angle / M_PI : 0,
                              surplus > FURTHER_SLIP_SIGNIFICANCE / (count - 1) * deviation};
}

/* Looks for one that begins at a row before `end`. */
static struct mask_flaw slip_in(const struct plane *plane, int end, const struct grid *grid,
                                const struct mask_pattern *pattern, struct arena *arena)
{
    int groups = plane->columns / LANES, strips = MIN(groups / 2, MAX_STRIPS);
    struct row_sums *totals[MAX_STRIPS];
    for (int i = 0; i < strips; i++) {
        int left = i * groups / strips * LANES;
        totals[i] = arena_alloc(arena, (size_t)plane->rows + 1, sizeof *totals[i]);
        strip_sums(plane, left, (i + 1) * groups / strips * LANES - left, grid, pattern, totals[i]);
    }
    double pitch = grid_min_pitch(grid);
    int window = MAX((int)(pitch / plane->bin), MIN_WINDOW_ROWS);
    float wavenumber = (float)(M_PI * plane->bin / pitch);
    struct mask_flaw worst = {0};
    for (int row = 1; row < end && !worst.spoils_result; row++) {
        float complex changes[MAX_STRIPS];
        int count = 0;
        for (int i = 0; i < strips; i++) {
            changes[count] = wave_in(totals[i], row, MIN(row + window, plane->rows), wavenumber) *
                             conjf(wave_in(totals[i], MAX(row - window, 0), row, wavenumber));
            count += changes[count] != 0;
        }
        struct mask_flaw slip = slip_of(changes, count, MIN_SLIP * M_PI / pitch);
        worst = (struct mask_flaw){fmax(worst.error, slip.error), slip.spoils_result};
    }
    return worst;
}

/* Binning mixes the first rows with the slipped ones below, and a slip just above the bounds moves
 * all that is within them. So those rows get a second look, at full size. Row 0 has no picture. */
struct mask_flaw find_slip(const struct image *image, const struct plane *binned,
                           const struct grid *grid, const struct mask_pattern *pattern,
                           struct arena *arena)
{
    int top = MAX(image->bounds.top - MIN_WINDOW_ROWS, 1);
    int bottom = MIN(image->bounds.top + 2 * binned->bin + MIN_WINDOW_ROWS, image->bounds.bottom);
    struct plane first = plane_of_rows(image, top, bottom, arena);
    struct mask_flaw early = slip_in(&first, bottom - top - MIN_WINDOW_ROWS, grid, pattern, arena);
    struct mask_flaw late = slip_in(binned, binned->rows, grid, pattern, arena);
    return (struct mask_flaw){fmax(early.error, late.error),
                              early.spoils_result || late.spoils_result};
}
