#include "gateway/analysis/rasnik/draw.h"

#include <math.h>

enum { MAX_LINES = 16, MAX_LABELS = 7 }; /* along one axis; with more, some are skipped */

struct canvas {
    const struct solution *solution;
    const struct image *image;
    struct grid grid; /* without its bulge, so that its lines are straight */
    struct marks *marks;
};

static struct point point_at(const struct canvas *canvas, double column, double row)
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

static struct point between(struct point from, struct point to, double share)
{
    return (struct point){from.column + share * (to.column - from.column),
                          from.row + share * (to.row - from.row)};
}

/* The line on which the column (ACROSS) or the row (DOWN) is `index`. */
static void draw_line(const struct canvas *canvas, enum axis axis, double index)
{
    const struct squares *squares = &canvas->solution->squares;
    const struct bounds *bounds = &canvas->image->bounds;
    struct point from = axis == ACROSS ? point_at(canvas, index, 0) : point_at(canvas, 0, index);
    struct point to = axis == ACROSS ? point_at(canvas, index, squares->rows)
                                     : point_at(canvas, squares->columns, index);
    double part[2] = {0, 1};
    clip(part, from.column, to.column, bounds->left, bounds->right + 1);
    clip(part, from.row, to.row, bounds->top, bounds->bottom + 1);
    if (part[0] < part[1])
        marks_line(canvas->marks, between(from, to, part[0]), between(from, to, part[1]));
}

static int first_line(const struct solution *solution, enum axis axis)
{
    const struct code *code = &solution->code;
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
    const struct squares *squares = &solution->squares;
    for (int row = first_line(solution, DOWN); row < squares->rows;
         row += spacing(squares->rows, MAX_LABELS))
        for (int column = first_line(solution, ACROSS); column < squares->columns;
             column += spacing(squares->columns, MAX_LABELS))
            if (square_at(squares, column, row)->lit)
                draw_label(canvas, column, row);
}

void draw_solution(const struct solution *solution, const struct image *image, struct marks *marks)
{
    if (!solution->has_grid)
        return;
    struct canvas canvas = {solution, image, solution->refined.grid, marks};
    canvas.grid.bulge = 0;
    draw_lines(&canvas, ACROSS, solution->squares.columns);
    draw_lines(&canvas, DOWN, solution->squares.rows);
    if (!solution->failure)
        draw_labels(&canvas);
}
