#include "gateway/analysis/rasnik.h"

#include <math.h>

#include "gateway/analysis/rasnik/draw.h"
#include "gateway/analysis/spill.h"

enum { USUAL_BYTES = 900 * 1024, USUAL_BYTES_A_PIXEL = 6 }; /* of working memory */

/* The shape of the grid, in the makers' terms. */
struct shape {
    double pitch[AXES];     /* in pixels */
    double rotation, slant; /* in rad */
};

/* In pixels. */
static struct point reference_point(const struct rasnik_reference *reference,
                                    const struct image *image)
{
    const struct bounds *bounds = &image->bounds;
    switch (reference->kind) {
    case REFERENCE_SENSOR:
        return (struct point){image->columns / 2.0, image->rows / 2.0};
    case REFERENCE_BOUNDS:
        return (struct point){(bounds->left + bounds->right) / 2.0,
                              (bounds->top + bounds->bottom) / 2.0};
    case REFERENCE_GIVEN:
        return (struct point){reference->u / image->traits.pixel_um,
                              reference->v / image->traits.pixel_um};
    default:
        return (struct point){0, 0};
    }
}

static struct place turned_back(struct place slope, double angle)
{
    return (struct place){slope.x * cos(angle) - slope.y * sin(angle),
                          slope.x * sin(angle) + slope.y * cos(angle)};
}

/* The makers undo the rough rotation, and take the rest from the slopes of the two sets of edges.
 * So do we. */
static struct shape shape_of(const struct grid *grid, double rough_rotation)
{
    struct place across = turned_back(grid_slope(grid, ACROSS), rough_rotation);
    struct place down = turned_back(grid_slope(grid, DOWN), rough_rotation);
    double upright = -across.y / across.x, level = -down.x / down.y;
    double rotation = atan((upright - level) / 2);
    return (struct shape){{cos(rotation) / across.x, cos(rotation) / down.y},
                          rough_rotation + rotation,
                          upright + level};
}

/* In squares, from the mask's origin. */
static double mask_position(const struct solution *solution, struct place place, enum axis axis)
{
    double index =
        grid_position(&solution->refined.grid, place).along[axis] - solution->squares.first[axis];
    return solution->code.origin[axis] + 0.5 + solution->code.direction[axis] * index;
}

static void report(const struct rasnik_analysis *settings, const struct image *image,
                   const struct solution *solution, struct findings *findings)
{
    const struct refined *refined = &solution->refined;
    double square = settings->square, pixel = image->traits.pixel_um;
    struct point reference = reference_point(&settings->reference, image);
    struct place place = place_of(image, reference);
    struct shape shape = shape_of(&refined->grid, settings->rotation / 1000);
    double x = square * mask_position(solution, place, ACROSS);
    double y = square * mask_position(solution, place, DOWN);
    double mag_x = shape.pitch[ACROSS] * pixel / square, mag_y = shape.pitch[DOWN] * pixel / square;
    double error = square * sqrt(refined_variance(refined, place, ACROSS) +
                                 refined_variance(refined, place, DOWN));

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
                   refined->grid.skew_x * to_mrad_per_mm, refined->grid.skew_y * to_mrad_per_mm,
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
    findings->overexposed = pattern_has_spilt(image_raw(image));
    if (findings->overexposed)
        findings_fail(findings, QUALITY_OUT_OF_RANGE,
                      "light has spilt from the bright squares; it needs a shorter flash");
    else if (solution.failure)
        findings_fail(findings, QUALITY_NO_SIGNAL, solution.failure);
    else
        report(settings, image, &solution, findings);
    arena_free(&arena);
}
