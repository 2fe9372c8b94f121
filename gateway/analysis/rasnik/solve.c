#include "gateway/analysis/rasnik/solve.h"

#include <math.h>

#include "gateway/analysis/rasnik/lock.h"
#include "gateway/analysis/rasnik/spectrum.h"

enum {
    MIN_SIDE = 24,             /* pixels */
    FIRST_LOOK_PIXELS = 30000, /* the first spectrum is of the picture binned to no more */
    LAST_LOOK_PIXELS = 500000, /* and the last; this bounds the time and the memory */
    MIN_RIVAL_SQUARES = 30,
};

#define MAX_ASTRAY 0.04 /* of the picture */

static const char no_mask[] = "no Rasnik mask is in view";
static const char disagreement[] = "parts of the picture disagree about where the mask is";

static const char *const code_failures[] = {
    [CODE_ABSENT] = "the chessboard in view has no code",
    [CODE_UNCERTAIN] = "too little of the mask's code can be read to be certain",
    [CODE_CONTRADICTED] = "parts of the picture disagree about the mask's code",
    [CODE_ONE_PIVOT] = "with fewer than two pivots in view, `orientation` must be set",
    [CODE_OTHER_ORIENTATION] = "the mask is not in the configured orientation",
};

struct search {
    struct pyramid pyramid;
    unsigned orientation;
    double rotation;
    struct arena *arena;
};

static double squares_in(int area, const struct plane *flat, const struct grid *grid)
{
    return area * flat->bin * flat->bin / (grid_pitch(grid, ACROSS) * grid_pitch(grid, DOWN));
}

/* Whether another chessboard lies where this one does not. It spoils the plane. */
static bool has_rival(const struct search *search, struct plane *flat, const struct lock *lock)
{
    int all = lock->columns * lock->rows * lock->side * lock->side;
    int unexplained = all - lock_area(lock, lock->strength / 3);
    if (squares_in(unexplained, flat, &lock->grid) < MIN_RIVAL_SQUARES)
        return false;
    lock_erase(lock, flat);
    struct grid guesses[MAX_GUESSES];
    struct lock rival;
    if (!spectrum_guess(flat, search->rotation, guesses, search->arena) ||
        !lock_onto(flat, &guesses[0], &rival, search->arena))
        return false;
    return squares_in(lock_area(&rival, lock->strength / 2), flat, &rival.grid) >=
           MIN_RIVAL_SQUARES;
}

/* A part that is out by nearly half a square matches no tile of the fit, which takes it for hidden.
 */
static bool has_stray_part(const struct plane *flat, const struct lock *lock,
                           const struct grid *fitted)
{
    int area = lock_area_astray(lock, fitted);
    return area > MAX_ASTRAY * flat->columns * flat->rows &&
           squares_in(area, flat, fitted) >= MIN_RIVAL_SQUARES;
}

/* Both axes are then about equally near the rough rotation, and the next picture might swap them.
 */
static bool is_on_the_diagonal(const struct search *search, const struct grid *grid)
{
    const double margin = 0.01; /* rad */
    struct place across = grid_slope(grid, ACROSS), down = grid_slope(grid, DOWN);
    double across_off = remainder(atan2(-across.y, across.x) - search->rotation, M_PI);
    double down_off = remainder(atan2(-down.y, down.x) - search->rotation, M_PI);
    return fabs(down_off) - fabs(across_off) < 2 * margin;
}

/* False if the guess was not of a chessboard. */
static bool follow(struct search *search, struct plane *flat, const struct grid *guess,
                   struct solution *solution)
{
    struct lock lock;
    if (!lock_onto(flat, guess, &lock, search->arena))
        return false;
    solution->refined.grid = lock.grid;
    solution->squares = squares_read(&search->pyramid, &lock.grid);
    enum code_verdict verdict =
        code_read(&solution->squares, search->orientation, &solution->code, search->arena);
    if (verdict == CODE_NO_CHESSBOARD)
        return false;

    solution->has_grid = true;
    solution->failure = has_rival(search, flat, &lock) ? disagreement : code_failures[verdict];
    if (!solution->failure && !search->orientation && is_on_the_diagonal(search, &lock.grid))
        solution->failure =
            "the mask is turned by 45 degrees, so `rotation` must say which axis is X";
    if (solution->failure)
        return true;
    struct pattern pattern = pattern_of(&solution->squares, &solution->code, search->arena);
    enum refine_verdict fit = refine(&search->pyramid, &pattern, &lock.grid, &solution->refined);
    if (fit == REFINE_SETTLED && has_stray_part(flat, &lock, &solution->refined.grid))
        fit = REFINE_TORN;
    if (fit != REFINE_SETTLED) {
        solution->failure = fit == REFINE_TORN ? disagreement : "the mask does not fit the picture";
        solution->refined.grid = lock.grid;
    }
    return true;
}

static int first_level(const struct plane *full)
{
    int level = 0;
    while (level + 1 < PYRAMID_LEVELS &&
           (full->columns >> level) * (full->rows >> level) > FIRST_LOOK_PIXELS)
        level++;
    return level;
}

struct solution rasnik_solve(const struct image *image, unsigned orientation, double rotation,
                             struct arena *arena)
{
    struct search search = {pyramid_of(image, arena), orientation, rotation, arena};
    struct solution solution = {.failure = no_mask};
    /* Binning is quick, but can hide the smallest squares. */
    for (int level = first_level(pyramid_level(&search.pyramid, 0)); level >= 0; level--) {
        const struct plane *plane = pyramid_level(&search.pyramid, level);
        if (plane->columns < MIN_SIDE || plane->rows < MIN_SIDE ||
            plane->columns * plane->rows > LAST_LOOK_PIXELS)
            continue;
        struct plane flat = plane_flatten(plane, arena);
        struct grid guesses[MAX_GUESSES];
        int count = spectrum_guess(&flat, rotation, guesses, arena);
        for (int i = 0; i < count; i++)
            if (follow(&search, &flat, &guesses[i], &solution))
                return solution;
    }
    return solution;
}
