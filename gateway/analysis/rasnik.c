#include "gateway/analysis/rasnik.h"

#include <math.h>

#include "gateway/analysis/defects.h"
#include "gateway/analysis/rasnik/stages.h"

struct solution {
    const char *failure; /* NULL if it is certain; then all of the rest is set */
    bool has_grid;       /* `fitted.grid` and `squares` are set, whether or not it failed */
    struct mask_fit fitted;
    struct mask_squares squares;
    struct mask_code code;
    struct mask_flaw reflection, slip;
};

enum {
    MIN_SIDE = 24,             /* pixels */
    FIRST_LOOK_PIXELS = 30000, /* the first spectrum is of the picture binned to no more */
    LAST_LOOK_PIXELS = 500000, /* and the last; this bounds the time and the memory */
    MIN_OTHER_SQUARES = 30,
};

#define MAX_DISPLACED 0.04 /* of the picture */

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
    const struct image *image;
    struct pyramid pyramid;
    unsigned orientation;
    double rotation;
    struct arena *arena;
};

static double squares_in(int area, const struct plane *flat, const struct grid *grid)
{
    return area * flat->bin * flat->bin / (grid_pitch(grid, ACROSS) * grid_pitch(grid, DOWN));
}

/* Whether another chessboard lies where this one does not. It overwrites the plane. */
static bool has_second_mask(const struct search *search, struct plane *flat,
                            const struct phase_lock *lock)
{
    int all = lock->columns * lock->rows * lock->side * lock->side;
    int unexplained = all - lock_area(lock, lock->strength / 3);
    if (squares_in(unexplained, flat, &lock->grid) < MIN_OTHER_SQUARES)
        return false;
    lock_erase(lock, flat);
    struct grid guesses[MAX_GUESSES];
    struct phase_lock other;
    if (!spectrum_guess(flat, search->rotation, guesses, search->arena) ||
        !lock_onto(flat, &guesses[0], &other, search->arena))
        return false;
    return squares_in(lock_area(&other, lock->strength / 2), flat, &other.grid) >=
           MIN_OTHER_SQUARES;
}

/* A part that is out by nearly half a square matches no tile of the fit, which takes it for hidden.
 */
static bool has_displaced_part(const struct plane *flat, const struct phase_lock *lock,
                               const struct grid *fitted)
{
    int area = lock_area_displaced(lock, fitted);
    return area > MAX_DISPLACED * flat->columns * flat->rows &&
           squares_in(area, flat, fitted) >= MIN_OTHER_SQUARES;
}

/* Both axes are then about equally near the rough rotation, and the next picture might swap them.
 */
static bool is_on_the_diagonal(const struct search *search, const struct grid *grid)
{
    const double margin = 0.01; /* rad */
    struct vec2 across = grid_slope(grid, ACROSS), down = grid_slope(grid, DOWN);
    double across_off = remainder(atan2(-across.y, across.x) - search->rotation, M_PI);
    double down_off = remainder(atan2(-down.y, down.x) - search->rotation, M_PI);
    return fabs(down_off) - fabs(across_off) < 2 * margin;
}

/* For a solution whose code has been read. Returns the failure, or NULL. */
static const char *fit_and_check(struct search *search, const struct plane *flat,
                                 const struct phase_lock *lock, struct solution *solution)
{
    const struct grid *grid = &solution->fitted.grid;
    solution->reflection = find_reflection(&solution->squares, &solution->code, search->arena);
    if (solution->reflection.spoils_result)
        return "a reflection of the mask lies over it";
    struct mask_pattern pattern = pattern_of(&solution->squares, &solution->code, search->arena);
    enum fit_status fit = fit_mask(&search->pyramid, &pattern, &lock->grid, &solution->fitted);
    if (fit == FIT_FAILED)
        return "the mask does not fit the picture";
    const struct plane *binned = pyramid_resolving(&search->pyramid, flat->bin, 1);
    if (fit == FIT_TORN || has_displaced_part(flat, lock, grid))
        return disagreement;
    solution->slip = find_slip(search->image, binned, grid, &pattern, search->arena);
    return solution->slip.spoils_result ? disagreement : NULL;
}

/* False if the guess was not of a chessboard. */
static bool try_guess(struct search *search, struct plane *flat, const struct grid *guess,
                      struct solution *solution)
{
    struct phase_lock lock;
    if (!lock_onto(flat, guess, &lock, search->arena))
        return false;
    solution->fitted.grid = lock.grid;
    solution->squares = squares_read(&search->pyramid, &lock.grid);
    enum code_status status =
        code_read(&solution->squares, search->orientation, &solution->code, search->arena);
    if (status == CODE_NO_CHESSBOARD)
        return false;

    solution->has_grid = true;
    solution->failure = has_second_mask(search, flat, &lock) ? disagreement : code_failures[status];
    if (!solution->failure && !search->orientation && is_on_the_diagonal(search, &lock.grid))
        solution->failure =
            "the mask is turned by 45 degrees, so `rotation` must say which axis is X";
    if (!solution->failure)
        solution->failure = fit_and_check(search, flat, &lock, solution);
    if (solution->failure)
        solution->fitted.grid = lock.grid;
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

/* `orientation` is 0 if it is not known, and `rotation` is the rough one, in rad. The solution
 * lives in the arena. */
static struct solution rasnik_solve(const struct image *image, unsigned orientation,
                                    double rotation, struct arena *arena)
{
    struct search search = {image, pyramid_of(image, arena), orientation, rotation, arena};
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
            if (try_guess(&search, &flat, &guesses[i], &solution))
                return solution;
    }
    return solution;
}

enum { MAX_LINES = 16, MAX_LABELS = 7 }; /* along one axis; with more, some are skipped */

struct canvas {
    const struct solution *solution;
    const struct image *image;
    struct grid grid; /* without its bulge, so that its lines are straight */
    struct marks *marks;
};

static struct image_point point_at(const struct canvas *canvas, double column, double row)
{
    const int *first = canvas->solution->squares.first;
    return point_of(canvas->image,
                    grid_place(&canvas->grid, first[ACROSS] + column, first[DOWN] + row));
}

/* Narrows the part of a line, from 0 to 1, to where one of its coordinates is within a range. */
static void clip(double part[2], double from, double to, double least, double most)
{
    double enters = (least - from) / (to - from), leaves = (most - from) / (to - from);
    part[0] = fmax(part[0], fmin(enters, leaves));
    part[1] = fmin(part[1], fmax(enters, leaves));
}

static struct image_point between(struct image_point from, struct image_point to, double share)
{
    return (struct image_point){from.column + share * (to.column - from.column),
                                from.row + share * (to.row - from.row)};
}

/* The line on which the column (ACROSS) or the row (DOWN) is `index`. */
static void draw_line(const struct canvas *canvas, enum axis axis, double index)
{
    const struct mask_squares *squares = &canvas->solution->squares;
    const struct bounds *bounds = &canvas->image->bounds;
    struct image_point from =
        axis == ACROSS ? point_at(canvas, index, 0) : point_at(canvas, 0, index);
    struct image_point to = axis == ACROSS ? point_at(canvas, index, squares->rows)
                                           : point_at(canvas, squares->columns, index);
    double part[2] = {0, 1};
    clip(part, from.column, to.column, bounds->left, bounds->right + 1);
    clip(part, from.row, to.row, bounds->top, bounds->bottom + 1);
    if (part[0] < part[1])
        marks_line(canvas->marks, between(from, to, part[0]), between(from, to, part[1]));
}

static int first_line(const struct solution *solution, enum axis axis)
{
    const struct mask_code *code = &solution->code;
    return mask_wrap(-code->origin[axis] * code->direction[axis], MASK_PERIOD);
}

static int spacing(int squares, int most)
{
    return (squares / (MASK_PERIOD * most) + 1) * MASK_PERIOD;
}

static void draw_lines(const struct canvas *canvas, enum axis axis, int count)
{
    const struct solution *solution = canvas->solution;
    for (int index = first_line(solution, axis); index < count;
         index += spacing(count, MAX_LINES)) {
        draw_line(canvas, axis, index - 0.5);
        if (!solution->failure)
            draw_line(canvas, axis, index + 0.5);
    }
}

/* It lies beside its pivot, so that it hides none of the code. One with no room on the right is
 * left out if it has a neighbour on the left, whose label it would run into. */
static void draw_label(const struct canvas *canvas, int column, int row)
{
    const struct solution *solution = canvas->solution;
    bool has_room = point_at(canvas, column + 5, row).column < canvas->image->columns;
    if (!has_room && column >= MASK_PERIOD)
        return;
    double right = has_room ? 3 : -3;
    double below = 2 * row < solution->squares.rows ? 1.5 : -1.5;
    marks_label(canvas->marks, point_at(canvas, column + right, row + below), "%d,%d",
                code_square(&solution->code, ACROSS, column) / MASK_PERIOD,
                code_square(&solution->code, DOWN, row) / MASK_PERIOD);
}

static void draw_labels(const struct canvas *canvas)
{
    const struct solution *solution = canvas->solution;
    const struct mask_squares *squares = &solution->squares;
    for (int row = first_line(solution, DOWN); row < squares->rows;
         row += spacing(squares->rows, MAX_LABELS))
        for (int column = first_line(solution, ACROSS); column < squares->columns;
             column += spacing(squares->columns, MAX_LABELS))
            if (square_at(squares, column, row)->lit)
                draw_label(canvas, column, row);
}

/* Marks both edges of each code line, and the two numbers of each pivot. A grid whose code was not
 * read gets only lines, as far apart as code lines. */
static void draw_solution(const struct solution *solution, const struct image *image,
                          struct marks *marks)
{
    if (!solution->has_grid)
        return;
    struct canvas canvas = {solution, image, solution->fitted.grid, marks};
    canvas.grid.bulge = 0;
    draw_lines(&canvas, ACROSS, solution->squares.columns);
    draw_lines(&canvas, DOWN, solution->squares.rows);
    if (!solution->failure)
        draw_labels(&canvas);
}

enum { USUAL_BYTES = 1000 * 1024, USUAL_BYTES_A_PIXEL = 6 }; /* of working memory */

/* The shape of the grid, in the makers' terms. */
struct shape {
    double pitch[AXES];     /* in pixels */
    double rotation, slant; /* in rad */
};

struct image_point rasnik_reference_point(const struct rasnik_reference *reference,
                                          const struct image *image)
{
    const struct bounds *bounds = &image->bounds;
    switch (reference->kind) {
    case REFERENCE_SENSOR:
        return (struct image_point){image->columns / 2.0, image->rows / 2.0};
    case REFERENCE_BOUNDS:
        return (struct image_point){(bounds->left + bounds->right) / 2.0,
                                    (bounds->top + bounds->bottom) / 2.0};
    case REFERENCE_GIVEN:
        return (struct image_point){reference->u / image->traits.pixel_um,
                                    reference->v / image->traits.pixel_um};
    default:
        return (struct image_point){0, 0};
    }
}

static struct vec2 turned_back(struct vec2 slope, double angle)
{
    return (struct vec2){slope.x * cos(angle) - slope.y * sin(angle),
                         slope.x * sin(angle) + slope.y * cos(angle)};
}

/* The makers undo the rough rotation, and take the rest from the slopes of the two sets of edges.
 * So do we. */
static struct shape shape_of(const struct grid *grid, double rough_rotation)
{
    struct vec2 across = turned_back(grid_slope(grid, ACROSS), rough_rotation);
    struct vec2 down = turned_back(grid_slope(grid, DOWN), rough_rotation);
    double upright = -across.y / across.x, level = -down.x / down.y;
    double rotation = atan((upright - level) / 2);
    return (struct shape){{cos(rotation) / across.x, cos(rotation) / down.y},
                          rough_rotation + rotation,
                          upright + level};
}

/* In squares, from the mask's origin. */
static double mask_position(const struct solution *solution, struct vec2 place, enum axis axis)
{
    double index =
        grid_position(&solution->fitted.grid, place).along[axis] - solution->squares.first[axis];
    return solution->code.origin[axis] + 0.5 + solution->code.direction[axis] * index;
}

static void report(const struct rasnik_analysis *settings, const struct image *image,
                   const struct solution *solution, struct findings *findings)
{
    const struct mask_fit *fitted = &solution->fitted;
    double square = settings->square, pixel = image->traits.pixel_um;
    struct image_point reference = rasnik_reference_point(&settings->reference, image);
    struct vec2 place = place_of(image, reference);
    struct shape shape = shape_of(&fitted->grid, settings->rotation / 1000);
    double x = square * mask_position(solution, place, ACROSS);
    double y = square * mask_position(solution, place, DOWN);
    double mag_x = shape.pitch[ACROSS] * pixel / square, mag_y = shape.pitch[DOWN] * pixel / square;
    double error = square * sqrt(mask_fit_variance(fitted, place, ACROSS) +
                                 mask_fit_variance(fitted, place, DOWN) +
                                 pow(solution->reflection.error, 2) + pow(solution->slip.error, 2));

    findings_set(findings, RASNIK_X, x);
    findings_set(findings, RASNIK_Y, y);
    findings_set(findings, RASNIK_MAG_X, mag_x);
    findings_set(findings, RASNIK_MAG_Y, mag_y);
    findings_set(findings, RASNIK_ROTATION, 1000 * shape.rotation);
    findings_set(findings, RASNIK_ERROR, error);
    findings_set(findings, RASNIK_ORIENTATION, solution->code.orientation);

    double to_mrad_per_mm = 1e6 / pixel;
    findings_print(findings, "%.2f %.2f %.6f %.6f %.3f %.3f %.1f %.1f %u %.1f %.1f %.3f %.3f %.3f",
                   x, y, mag_x, mag_y, 1000 * shape.rotation, error, square, pixel,
                   solution->code.orientation, reference.column * pixel, reference.row * pixel,
                   fitted->grid.skew_x * to_mrad_per_mm, fitted->grid.skew_y * to_mrad_per_mm,
                   1000 * shape.slant);
    marks_add(&findings->marks, (struct mark){.kind = MARK_CROSS, .from = reference});
}

void analyse_rasnik(const struct rasnik_analysis *settings, const struct image *image,
                    struct findings *findings)
{
    struct arena arena = {0};
    /* malloc keeps one large block for the next picture, but gives many small ones back to the
     * kernel, and faulting them in again takes a quarter of the time. */
    arena_reserve(&arena, USUAL_BYTES + USUAL_BYTES_A_PIXEL * image_size(image));
    struct solution solution =
        rasnik_solve(image, settings->orientation, settings->rotation / 1000, &arena);
    draw_solution(&solution, image, &findings->marks);
    findings->overexposed = pattern_has_bloomed(image_raw(image));
    if (findings->overexposed)
        findings_fail(findings, QUALITY_OUT_OF_RANGE,
                      "light has spilt from the bright squares; it needs a shorter flash");
    else if (solution.failure)
        findings_fail(findings, QUALITY_NO_SIGNAL, solution.failure);
    else
        report(settings, image, &solution, findings);
    arena_free(&arena);
}
