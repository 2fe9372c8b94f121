/* The pattern that the decoded mask should give, and its fit to the pixels of one tile. */
#include <math.h>

#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

/* 1 for a bright square and -1 for a dark one. */
static float *colours_of(const struct mask_squares *squares, const struct mask_code *code,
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

struct mask_pattern pattern_of(const struct mask_squares *squares, const struct mask_code *code,
                               struct arena *arena)
{
    int columns = squares->columns, count = columns * squares->rows;
    const float *colours = colours_of(squares, code, arena);
    float *centres = arena_alloc(arena, (size_t)count, sizeof *centres);
    for (int i = columns; i < count - columns; i++)
        centres[i] = colours[i] + squares->crosstalk * support(&colours[i], columns);

    struct mask_pattern pattern = {{squares->first[ACROSS], squares->first[DOWN]},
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

/* A pixel is modelled as a sum of these terms, each times an unknown. */
enum term {
    GREY,
    GREY_X,
    GREY_Y,
    PATTERN_X,
    PATTERN_Y,
    PATTERN,
    SLOPE_ACROSS,
    SLOPE_DOWN,
    WIDENING, /* these two are last, so that they can be left out */
    LENGTHENING,
    TERMS,
    PIXEL = TERMS,
};

enum { BATCH = 64 };

#define MIN_SIGNIFICANCE 5.0 /* of the contrast, in standard deviations */
#define MIN_MISFIT 0.02      /* counts squared; rounding alone gives more */

/* The crossing of the edge that is nearest along one axis. */
struct edge {
    ints index;    /* of the square before it */
    floats offset; /* from it, in squares */
    floats level;  /* from -1 to 1 */
    floats slope;  /* of the level, by the offset */
};

/* The grid within a tile, where it is as good as straight. It counts from the tile's centre and
 * from the pattern's first square. */
struct view {
    float offset[AXES], per_x[AXES], per_y[AXES];
    float sharpness[AXES]; /* the inverse of half an edge's width in squares */
};

/* It is taken at the four points that give the mean of a curved grid. False if the tile reaches
 * beyond the pattern. */
static bool view_of(const struct grid *grid, const struct mask_pattern *pattern,
                    const struct tile *tile, struct vec2 centre, int bin, struct view *view)
{
    double x = tile->columns / sqrt(12), y = tile->rows / sqrt(12);
    struct grid_point at[4];
    for (int i = 0; i < 4; i++)
        at[i] = grid_position(grid, (struct vec2){centre.x + (i & 1 ? x : -x) * bin,
                                                  centre.y + (i & 2 ? y : -y) * bin});
    for (int axis = 0; axis < AXES; axis++) {
        double upper = at[0].along[axis] + at[1].along[axis];
        double left = at[0].along[axis] + at[2].along[axis];
        double all = upper + at[2].along[axis] + at[3].along[axis];
        double offset = all / 4 - pattern->first[axis];
        double per_x = (all - 2 * left) / (4 * x), per_y = (all - 2 * upper) / (4 * y);
        double reach = (fabs(per_x) * tile->columns + fabs(per_y) * tile->rows) / 2;
        if (!(offset > reach &&
              offset + reach < (axis == ACROSS ? pattern->columns : pattern->rows) - 1))
            return false;
        view->offset[axis] = (float)offset;
        view->per_x[axis] = (float)per_x;
        view->per_y[axis] = (float)per_y;
        double pitch = bin / sqrt(per_x * per_x + per_y * per_y);
        view->sharpness[axis] = (float)MAX(pitch / pattern->blur, 2);
    }
    return true;
}

static inline struct edge edge_at(const struct view *view, enum axis axis, floats x, float y)
{
    floats position = view->per_x[axis] * x + (view->offset[axis] + view->per_y[axis] * y);
    struct edge edge = {.index = __builtin_convertvector(position, ints)};
    edge.offset = position - __builtin_convertvector(edge.index, floats) - 0.5F;
    floats through = lanes_clamp(edge.offset * view->sharpness[axis]);
    floats squared = through * through;
    edge.level = through * (1.5F - 0.5F * squared);
    edge.slope = (1 - squared) * (1.5F * view->sharpness[axis]);
    return edge;
}

static inline __attribute__((always_inline)) void model_pixels(const struct view *view,
                                                               const struct mask_pattern *pattern,
                                                               floats x, float y,
                                                               floats terms[TERMS])
{
    struct edge across = edge_at(view, ACROSS, x, y), down = edge_at(view, DOWN, x, y);
    ints at = down.index * pattern->columns + across.index;
    floats c[LANES] = {pattern->corners[at[0]], pattern->corners[at[1]], pattern->corners[at[2]],
                       pattern->corners[at[3]]};
    lanes_transpose(c);

    floats step_across = c[1] + c[3] * down.level;
    floats value = c[0] + c[2] * down.level + step_across * across.level;
    floats slope_across = step_across * across.slope;
    floats slope_down = (c[2] + c[3] * across.level) * down.slope;
    terms[GREY] = lanes_all(1);
    terms[GREY_X] = x;
    terms[GREY_Y] = lanes_all(y);
    terms[PATTERN_X] = value * x;
    terms[PATTERN_Y] = value * y;
    terms[WIDENING] = -(slope_across * across.offset + slope_down * down.offset);
    terms[LENGTHENING] = lanes_abs(slope_down) - lanes_abs(slope_across);
    terms[PATTERN] = value;
    terms[SLOPE_ACROSS] = slope_across;
    terms[SLOPE_DOWN] = slope_down;
}

/* Adds up the products of every two terms. It is unrolled so that the sums stay in registers. */
static void add_products(floats sums[TERMS + 1][TERMS + 1], floats (*groups)[TERMS + 1], int count)
{
#pragma GCC unroll 11
    for (int row = 0; row <= TERMS; row++) {
        floats of_row[TERMS + 1] = {0};
        for (int i = 0; i < count; i++) {
#pragma GCC unroll 11
            for (int column = 0; column <= row; column++)
                of_row[column] += groups[i][row] * groups[i][column];
        }
#pragma GCC unroll 11
        for (int column = 0; column <= row; column++)
            sums[row][column] += of_row[column];
    }
}

/* Returns the sum of the squares of the pixels, less the same level as in the equations. */
static double form_equations(const struct plane *plane, const struct tile *tile,
                             const struct view *view, const struct mask_pattern *pattern,
                             struct equations *equations)
{
    floats sums[TERMS + 1][TERMS + 1] = {0}, groups[BATCH][TERMS + 1];
    int count = 0;
    /* Taking away a typical level keeps the sums within the precision of a float. */
    float level = plane_row(plane, tile->top)[tile->left];
    for (int row = 0; row < tile->rows; row++) {
        const float *pixels = plane_row(plane, tile->top + row) + tile->left;
        float y = (float)(2 * row + 1 - tile->rows) / 2;
        floats x = lanes_from((float)(1 - tile->columns) / 2);
        for (int column = 0; column < tile->columns; column += LANES, x += (float)LANES) {
            model_pixels(view, pattern, x, y, groups[count]);
            groups[count++][PIXEL] = lanes_load(pixels + column) - level;
            if (count == BATCH) {
                add_products(sums, groups, count);
                count = 0;
            }
        }
    }
    add_products(sums, groups, count);

    equations->count = TERMS;
    for (int row = 0; row < TERMS; row++) {
        equations->right[row] = lanes_sum(sums[PIXEL][row]);
        for (int column = 0; column <= row; column++)
            equations->matrix[row][column] = lanes_sum(sums[row][column]);
    }
    return lanes_sum(sums[PIXEL][PIXEL]);
}

static double variance_of(const struct equations *factored, enum term term)
{
    double terms[TERMS] = {0};
    terms[term] = 1;
    return equations_variance(factored, terms);
}

bool tile_fit(const struct plane *plane, const struct tile *tile, const struct grid *grid,
              const struct mask_pattern *pattern, struct tile_fit *fit)
{
    struct vec2 centre =
        plane_place(plane, tile->left + tile->columns / 2.0, tile->top + tile->rows / 2.0);
    *fit = (struct tile_fit){.shift.place = centre};
    struct view view;
    if (!view_of(grid, pattern, tile, centre, plane->bin, &view))
        return false;
    struct equations equations;
    double unexplained = form_equations(plane, tile, &view, pattern, &equations);
    if (!equations_factor(&equations))
        return false;

    double unknowns[TERMS];
    equations_solve(&equations, unknowns);
    for (int term = 0; term < TERMS; term++)
        unexplained -= unknowns[term] * equations.right[term];
    double misfit = MAX(unexplained / (tile->columns * tile->rows - TERMS), MIN_MISFIT);
    double widening = unknowns[WIDENING], lengthening = unknowns[LENGTHENING];

    /* Wider edges look much like less contrast, so a faint tile cannot tell both. */
    equations.count = WIDENING;
    equations_solve(&equations, unknowns);
    double contrast = unknowns[PATTERN];
    if (contrast < MIN_SIGNIFICANCE * sqrt(misfit * variance_of(&equations, PATTERN)))
        return false;

    fit->contrast = contrast;
    fit->misfit = misfit;
    fit->lengthening = 4 * lengthening / contrast;
    fit->blur_change = widening / contrast;
    for (unsigned axis = 0; axis < AXES; axis++) {
        fit->shift.squares[axis] = unknowns[SLOPE_ACROSS + axis] / contrast;
        fit->shift.weight[axis] =
            contrast * contrast / (misfit * variance_of(&equations, SLOPE_ACROSS + axis));
    }
    return true;
}

/* The sum of the lanes of each of four vectors, which it overwrites. */
static inline floats sums_of_lanes(floats vectors[LANES])
{
    lanes_transpose(vectors);
    return vectors[0] + vectors[1] + vectors[2] + vectors[3];
}

static struct row_sums sums_of_row(const float *pixels, int columns, float y,
                                   const struct view *view, const struct mask_pattern *pattern)
{
    floats alone[LANES] = {0}, model[LANES] = {0}, with_pixels[LANES] = {0}, terms[TERMS];
    floats x = lanes_from((float)(1 - columns) / 2);
    for (int column = 0; column < columns; column += LANES, x += (float)LANES) {
        model_pixels(view, pattern, x, y, terms);
        floats value = terms[PATTERN], pixel = lanes_load(pixels + column) - pixels[0];
        floats slope =
            terms[SLOPE_ACROSS] * view->per_x[ACROSS] + terms[SLOPE_DOWN] * view->per_x[DOWN];
        alone[0] += value;
        alone[1] += slope;
        alone[2] += pixel;
        model[0] += value * value;
        model[1] += value * slope;
        model[2] += slope * slope;
        with_pixels[0] += pixel * value;
        with_pixels[1] += pixel * slope;
        with_pixels[2] += pixel * pixel;
    }
    floats sums = sums_of_lanes(alone), means = sums / (float)columns;
    return (struct row_sums){sums_of_lanes(model) - LANES_PICK(sums, sums, 0, 0, 1, 3) *
                                                        LANES_PICK(means, means, 0, 1, 1, 3),
                             sums_of_lanes(with_pixels) - sums[2] * means};
}

void strip_sums(const struct plane *plane, int left, int columns, const struct grid *grid,
                const struct mask_pattern *pattern, struct row_sums *totals)
{
    enum { TILE_ROWS = 24 };
    for (int top = 0; top < plane->rows; top += TILE_ROWS) {
        struct tile tile = {left, top, columns, MIN(TILE_ROWS, plane->rows - top)};
        struct vec2 centre = plane_place(plane, left + columns / 2.0, top + tile.rows / 2.0);
        struct view view;
        bool in_pattern = view_of(grid, pattern, &tile, centre, plane->bin, &view);
        for (int row = top; row < top + tile.rows; row++) {
            struct row_sums sums = {0};
            if (in_pattern)
                sums = sums_of_row(plane_row(plane, row) + left, columns,
                                   (float)(2 * (row - top) + 1 - tile.rows) / 2, &view, pattern);
            totals[row + 1] =
                (struct row_sums){totals[row].model + sums.model, totals[row].pixels + sums.pixels};
        }
    }
}
