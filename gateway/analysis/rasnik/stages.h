/* The stages of the Rasnik analysis, in the order in which rasnik.c runs them. */
#pragma once

#include "gateway/analysis/rasnik/grid.h"
#include "gateway/analysis/rasnik/plane.h"
#include "proto/rasnik_mask.h"

/* search.c: the first look for a chessboard. It is mostly the sum of two waves along its diagonals,
 * which stand out in its spectrum whatever the code, the focus or the rotation. */

enum { MAX_GUESSES = 4 };

/* Fills `guesses` with grids of about the right pitch and rotation, the likeliest first, and
 * returns their number. `across` is the axis that is turned by most nearly `rotation`, in rad. */
int spectrum_guess(const struct plane *flat, double rotation, struct grid guesses[MAX_GUESSES],
                   struct arena *arena);

/* search.c: from a guess at the grid to one that is right to a small part of a square everywhere.
 * The phases of the chessboard's two waves are measured in blocks, and followed outwards from the
 * clearest. */

struct phase_lock {
    struct grid grid;
    int columns, rows; /* of blocks */
    int side;          /* of a block, in the plane's pixels */
    struct grid_shift *shifts;
    float *strengths; /* of the weaker wave in each block: about 1 for a clean chessboard */
    float strength;   /* of the clearest blocks */
};

/* False if no chessboard like the guess is there. */
bool lock_onto(const struct plane *flat, const struct grid *guess, struct phase_lock *lock,
               struct arena *arena);

/* The number of pixels of the plane in which the grid holds, with at least this strength. */
int lock_area(const struct phase_lock *lock, double strength);

/* The number of pixels of the plane in which the chessboard is clear, but is not where `grid` has
 * it. */
int lock_area_displaced(const struct phase_lock *lock, const struct grid *grid);

/* Blanks the parts of the plane in which the grid holds. */
void lock_erase(const struct phase_lock *lock, struct plane *flat);

/* squares.c: what each square of the grid looks like, whatever the lighting. */

struct mask_square {
    bool seen;  /* it is within the bounds */
    bool lit;   /* there is a chessboard around it */
    bool clean; /* it is neither brighter nor darker than a square of the mask can be */
    bool solid; /* it is large, and its colour reaches into all its corners, as dust does not */
    /* From 1 if it has the colour that a plain chessboard has there, to -1 if it is inverted. */
    float shade;
    float level; /* with the lighting taken out: about 1 if it is bright, and -1 if it is dark */
};

/* Column 0 and row 0 lie at `first` on the grid, whose two numbers are even. A margin of squares
 * that are not seen surrounds the picture. */
struct mask_squares {
    int first[AXES];
    int columns, rows;
    struct mask_square *items;
    float crosstalk; /* how much brighter blur makes a square's centre, for each unit of support */
};

enum { SQUARES_MARGIN = 3 };

struct mask_squares squares_read(struct pyramid *pyramid, const struct grid *grid);

static inline const struct mask_square *square_at(const struct mask_squares *squares, int column,
                                                  int row)
{
    return &squares->items[row * squares->columns + column];
}

/* 1 where a plain chessboard is bright, and -1 where it is dark. */
static inline float plain_colour(int column, int row)
{
    return (column + row) % 2 ? -1 : 1;
}

/* How much more of its own colour a square has beside it than on a plain chessboard. `colour`
 * points into an array that has 1 for each bright square and -1 for each dark one. */
static inline float support(const float *colour, ptrdiff_t columns)
{
    return 4 * colour[0] + colour[-1] + colour[1] + colour[-columns] + colour[columns];
}

/* code.c: reading the code. A misread one is millimetres off and looks fine, so every possible
 * reading is scored against the squares, and the best counts only if it is far enough ahead of all
 * others and no square contradicts it. */

enum code_status {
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
struct mask_code {
    unsigned orientation;
    int origin[AXES], direction[AXES];
};

/* `orientation` is 0 if it is not known. */
enum code_status code_read(const struct mask_squares *squares, unsigned orientation,
                           struct mask_code *code, struct arena *arena);

static inline int code_square(const struct mask_code *code, enum axis axis, int index)
{
    return code->origin[axis] + code->direction[axis] * index;
}

static inline bool code_inverts(const struct mask_code *code, int column, int row)
{
    return mask_is_inverted(code_square(code, ACROSS, column), code_square(code, DOWN, row));
}

/* tile.c: the picture that the decoded mask ought to give, apart from its lighting. */

/* Between the centres of four squares the pattern is c0 + c1 a + c2 d + c3 a d. Here a and d go
 * from -1 to 1 as the edges across and down are crossed. */
struct mask_pattern {
    int first[AXES];
    int columns, rows;
    floats *corners; /* c0 to c3, for the corner at the bottom right of each square */
    double blur;     /* half the width of an edge, in the picture's pixels */
};

struct mask_pattern pattern_of(const struct mask_squares *squares, const struct mask_code *code,
                               struct arena *arena);

/* tile.c: fitting the pattern to the pixels of one small tile of the picture. Each tile has a
 * lighting of its own, so uneven light does not bias the shift that it finds. */

struct tile {
    int left, top;
    int columns, rows; /* the columns are a whole number of lanes */
};

struct tile_fit {
    struct grid_shift shift; /* weighted as if the misfit were all noise */
    double contrast;         /* counts from grey to bright */
    double misfit;           /* the mean square, in counts squared */
    double lengthening;      /* how much longer than wide the bright squares are, in squares */
    double blur_change;      /* as a share of the blur */
};

/* False if the pattern is not to be seen there. */
bool tile_fit(const struct plane *plane, const struct tile *tile, const struct grid *grid,
              const struct mask_pattern *pattern, struct tile_fit *fit);

/* Sums over pixels, of the pattern's value v, its slope s along a row, and the pixel p. Each
 * is less its mean in the row. */
struct row_sums {
    floats model;  /* v v, v s and s s */
    floats pixels; /* p v, p s and p p */
};

/* For an upright strip of the plane, sets totals[n] to the sums over its first n rows. */
void strip_sums(const struct plane *plane, int left, int columns, const struct grid *grid,
                const struct mask_pattern *pattern, struct row_sums *totals);

/* flaws.c: what would move the result, though the grid fits well. */

/* Zeroed if there is none. */
struct mask_flaw {
    double error; /* the standard error that it adds to the position, in squares */
    bool spoils_result;
};

struct mask_flaw find_reflection(const struct mask_squares *squares, const struct mask_code *code,
                                 struct arena *arena);

/* In a slip, the rows from some row on lie to one side of those before. */
struct mask_flaw find_slip(const struct image *image, const struct plane *binned,
                           const struct grid *grid, const struct mask_pattern *pattern,
                           struct arena *arena);

/* fit.c: the final fit of the grid, to every pixel. Tiles that disagree with the rest are left out,
 * and the scatter of the others gives the error. */

struct mask_fit {
    struct grid grid;
    struct equations fit;
    struct plane plane;  /* that was fitted */
    double scatter;      /* the factor by which the fit's variances must be raised */
    double bloom;        /* how far blooming may have moved it, likewise */
    double local_offset; /* how far parts of the picture are out, in squares */
    double jump;         /* between the two sides of a seam, likewise */
};

enum fit_status { FIT_CONVERGED, FIT_FAILED, FIT_TORN };

enum fit_status fit_mask(struct pyramid *pyramid, struct mask_pattern *pattern,
                         const struct grid *grid, struct mask_fit *fitted);

/* The variance of a position along an axis, in squares squared. */
double mask_fit_variance(const struct mask_fit *fitted, struct vec2 place, enum axis axis);
