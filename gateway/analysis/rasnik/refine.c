#include "gateway/analysis/rasnik/refine.h"

#include <math.h>

#include "gateway/analysis/rasnik/seam.h"
#include "gateway/analysis/rasnik/tile.h"
#include "proto/bytes.h"

enum { MIN_TILE_SIDE = 16, MIN_TILES = 6, TRIAL_TILES = 20, MAX_PASSES = 7, REWEIGHINGS = 3 };
enum { AMPLE_PIXELS = 15000 };

#define BLEMISH_WEIGHT 5 /* how many times worse a blemish is than noise of the same size */
#define OUTLIER 4.5      /* times the usual scatter */

/* In squares. */
#define TILE_SIDE 2.5
#define MAX_DISCORD 0.02
#define MAX_JUMP 0.02
#define EVEN_DOUBT 0.01  /* added to the error of every tile, so that the clearest do not rule */
#define MAX_STRAYING 1.0 /* from the grid that was given */

/* In pixels. */
#define MIN_BLUR 1.8        /* a sharper pattern would be biased by its own sampling */
#define SETTLED 0.2         /* that the last pass may move a corner; it then leaves a tenth of it */
#define MIN_ERROR 0.004     /* what sampling by pixels leaves unknown */
#define ALIGNED_ERROR 0.008 /* more than that, with the grid aligned with the pixels */

/* The tiles that show the pattern, in one pass over the picture. */
struct survey {
    const struct plane *plane;
    int columns, rows; /* of tiles */
    int count;
    struct tile_fit *fits;
    struct shift *shifts; /* as fitted to the grid */
    float *scratch;
};

/* 1 if all the edges across an axis fall at the same place within their pixels, and near 0 if they
 * fall anywhere. Only in the second case do the errors of sampling average out. */
static double alignment(const struct grid *grid, const struct plane *plane, enum axis axis)
{
    struct place slope = grid_slope(grid, axis);
    double steep = fmax(fabs(slope.x), fabs(slope.y)), shallow = fmin(fabs(slope.x), fabs(slope.y));
    double pitch = 1 / (steep * plane->bin), side = MIN(plane->columns, plane->rows);
    double drift = side * (shallow / steep + fabs(remainder(pitch, 0.5)) / pitch); /* pixels */
    return 1 / (1 + drift);
}

/* Binning costs a little precision, which a small or an aligned picture cannot spare. */
static const struct plane *plane_to_fit(struct pyramid *pyramid, const struct grid *grid)
{
    double pitch = grid_least_pitch(grid);
    const struct plane *plane = pyramid_resolving(pyramid, pitch, 4);
    bool aligned = fmax(alignment(grid, plane, ACROSS), alignment(grid, plane, DOWN)) > 0.4;
    return aligned || plane->columns * plane->rows < AMPLE_PIXELS
               ? pyramid_resolving(pyramid, pitch, 8)
               : plane;
}

static struct survey survey_new(struct pyramid *pyramid, const struct grid *grid)
{
    double pitch = grid_least_pitch(grid);
    const struct plane *plane = plane_to_fit(pyramid, grid);
    double side = fmax(TILE_SIDE * pitch / plane->bin, MIN_TILE_SIDE);
    struct survey survey = {plane, (int)ceil(plane->columns / side - 0.5),
                            (int)ceil(plane->rows / side - 0.5), .count = 0};
    size_t most = (size_t)survey.columns * (size_t)survey.rows;
    survey.fits = arena_alloc(pyramid->arena, most, sizeof *survey.fits);
    survey.shifts = arena_alloc(pyramid->arena, most, sizeof *survey.shifts);
    survey.scratch = arena_alloc(pyramid->arena, most * AXES, sizeof *survey.scratch);
    return survey;
}

static struct tile tile_at(const struct survey *survey, int column, int row)
{
    int groups = survey->plane->columns / LANES, rows = survey->plane->rows;
    struct tile tile = {.left = column * groups / survey->columns * LANES,
                        .top = row * rows / survey->rows};
    tile.columns = (column + 1) * groups / survey->columns * LANES - tile.left;
    tile.rows = (row + 1) * rows / survey->rows - tile.top;
    return tile;
}

/* Takes one tile in `every`, spread evenly. */
static void fit_tiles(struct survey *survey, const struct grid *grid, const struct pattern *pattern,
                      int every)
{
    survey->count = 0;
    for (int row = 0; row < survey->rows; row++)
        for (int column = 2 * row % every; column < survey->columns; column += every) {
            struct tile tile = tile_at(survey, column, row);
            survey->count +=
                tile_fit(survey->plane, &tile, grid, pattern, &survey->fits[survey->count]);
        }
}

static double misfit_quantile(const struct survey *survey, double share)
{
    for (int i = 0; i < survey->count; i++)
        survey->scratch[i] = (float)survey->fits[i].misfit;
    return quantile(survey->scratch, survey->count, share);
}

/* Dust and shadows raise a tile's misfit. They are not noise, and do not average out like it. */
static void distrust_blemishes(struct survey *survey)
{
    double usual = misfit_quantile(survey, 0.5);
    for (int i = 0; i < survey->count; i++) {
        struct tile_fit *fit = &survey->fits[i];
        double excess = MAX(fit->misfit / usual - 1.1, 0);
        for (int axis = 0; axis < AXES; axis++)
            fit->shift.weight[axis] /= 1 + BLEMISH_WEIGHT * excess;
        survey->shifts[i] = fit->shift;
    }
}

/* A tile's shift squared, in units of its own variance. */
static double surprise(const struct survey *survey, int tile, int axis)
{
    double squares = survey->shifts[tile].squares[axis];
    return squares * squares * survey->fits[tile].shift.weight[axis];
}

static void drop_outliers(struct survey *survey)
{
    const double median_of_chi_squared = 0.455;
    for (int i = 0; i < survey->count * AXES; i++)
        survey->scratch[i] = (float)surprise(survey, i / AXES, i % AXES);
    double usual = quantile(survey->scratch, survey->count * AXES, 0.5) / median_of_chi_squared;
    double limit = OUTLIER * OUTLIER * MAX(usual, 1);
    for (int i = 0; i < survey->count; i++)
        for (int axis = 0; axis < AXES; axis++) {
            double trust = MAX(1 - surprise(survey, i, axis) / limit, 0);
            survey->shifts[i].weight[axis] = survey->fits[i].shift.weight[axis] * trust * trust;
        }
}

static bool fit_grid(struct survey *survey, struct refined *refined)
{
    distrust_blemishes(survey);
    for (int round = 0; round < REWEIGHINGS; round++) {
        drop_outliers(survey);
        if (!grid_adjust(&refined->grid, survey->shifts, survey->count, &refined->fit))
            return false;
    }
    return grid_is_sane(&refined->grid, survey->plane);
}

static void adjust_blur(const struct survey *survey, const struct grid *grid,
                        struct pattern *pattern)
{
    for (int i = 0; i < survey->count; i++)
        survey->scratch[i] = (float)survey->fits[i].blur_change;
    double change = quantile(survey->scratch, survey->count, 0.5);
    double widest = fmax(grid_pitch(grid, ACROSS), grid_pitch(grid, DOWN)) / 2;
    pattern->blur = fmax(fmin(pattern->blur * exp(fmax(fmin(change, 1), -1)), widest),
                         MIN_BLUR * survey->plane->bin);
}

/* How far the grid has moved at its worst corner, in squares. */
static double distance(const struct grid *one, const struct grid *other, const struct plane *plane)
{
    double most = 0;
    for (int corner = 0; corner < 4; corner++) {
        struct place place = plane_corner(plane, corner);
        for (int axis = 0; axis < AXES; axis++)
            most = fmax(most, fabs(grid_position(one, place).along[axis] -
                                   grid_position(other, place).along[axis]));
    }
    return most;
}

/* How many times wider the tiles that count are spread than their noise explains, in variance. */
static double scatter(const struct survey *survey)
{
    double sum = 0, kept = 0;
    for (int i = 0; i < survey->count; i++)
        for (int axis = 0; axis < AXES; axis++)
            if (survey->shifts[i].weight[axis] > 0) {
                sum += surprise(survey, i, axis);
                kept++;
            }
    return fmax(sum / fmax(kept - MAX_UNKNOWNS - 1, 1), 1);
}

/* How far, in squares, a fair part of the picture is out, beyond what noise and blemishes explain.
 * A picture that was torn while it was read, or a lens that the grid cannot follow, shows here. */
static double discord(const struct survey *survey)
{
    const double blemish_shift = 0.25; /* squares, from a blemish as strong as the pattern */
    double usual = misfit_quantile(survey, 0.25);
    for (int i = 0; i < survey->count; i++) {
        const struct tile_fit *fit = &survey->fits[i];
        double most = 0, blemish = sqrt(fmax(fit->misfit - usual, 0)) / fit->contrast;
        for (int axis = 0; axis < AXES; axis++)
            most = fmax(most, fabs(survey->shifts[i].squares[axis]) -
                                  3 / sqrt(fit->shift.weight[axis]) - blemish_shift * blemish);
        survey->scratch[i] = (float)most;
    }
    return quantile(survey->scratch, survey->count, 0.85);
}

/* The tiles beyond a wide jump pass for blemishes and outliers, so there is a second search in
 * which all count about equally. It spoils the shifts. */
static double jump(struct survey *survey, const struct refined *refined)
{
    struct grid grid = refined->grid;
    struct equations fit = refined->fit;
    double among_trusted = seam_jump(&grid, &fit, survey->shifts, survey->count, survey->plane);
    for (int i = 0; i < survey->count; i++)
        for (int axis = 0; axis < AXES; axis++)
            survey->shifts[i].weight[axis] =
                1 / (1 / survey->fits[i].shift.weight[axis] + EVEN_DOUBT * EVEN_DOUBT);
    if (!grid_adjust(&grid, survey->shifts, survey->count, &fit))
        return among_trusted;
    return fmax(among_trusted,
                seam_jump(&grid, &fit, survey->shifts, survey->count, survey->plane));
}

/* A full sensor lengthens the bright squares at one end, which moves them by half as much. */
static double bloom(const struct survey *survey)
{
    for (int i = 0; i < survey->count; i++)
        survey->scratch[i] = (float)survey->fits[i].lengthening;
    return fabs(quantile(survey->scratch, survey->count, 0.5)) / 2;
}

/* Takes one tile in `every`. Returns how far it moved the grid, in pixels of the plane, or NaN. */
static double make_pass(struct survey *survey, int every, struct pattern *pattern,
                        struct refined *refined)
{
    struct grid before = refined->grid;
    fit_tiles(survey, &before, pattern, every);
    if (survey->count < MIN_TILES || !fit_grid(survey, refined))
        return NAN;
    adjust_blur(survey, &refined->grid, pattern);
    return distance(&before, &refined->grid, survey->plane) * grid_least_pitch(&before) /
           survey->plane->bin;
}

/* Brings the grid and the blur near their last values, for which a few tiles are enough. */
static void come_near(struct survey *survey, struct pattern *pattern, struct refined *refined)
{
    int every = MIN(survey->columns * survey->rows / TRIAL_TILES, 5) | 1;
    pattern->blur = grid_least_pitch(&refined->grid) / 2;
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        struct grid before = refined->grid;
        double blur_before = pattern->blur;
        if (isnan(make_pass(survey, every, pattern, refined)))
            refined->grid = before;
        if (pattern->blur > 0.6 * blur_before)
            return;
    }
}

static enum refine_verdict judge(struct survey *survey, struct refined *refined)
{
    refined->scatter = scatter(survey);
    refined->bloom = bloom(survey);
    refined->discord = discord(survey);
    refined->jump = jump(survey, refined);
    bool torn = refined->discord > MAX_DISCORD || refined->jump > MAX_JUMP;
    return torn ? REFINE_TORN : REFINE_SETTLED;
}

enum refine_verdict refine(struct pyramid *pyramid, struct pattern *pattern,
                           const struct grid *grid, struct refined *refined)
{
    struct survey survey = survey_new(pyramid, grid);
    *refined = (struct refined){.grid = *grid, .plane = *survey.plane};
    come_near(&survey, pattern, refined);
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        double moved = make_pass(&survey, 1, pattern, refined);
        if (isnan(moved) || distance(grid, &refined->grid, survey.plane) > MAX_STRAYING)
            break;
        if (moved < SETTLED)
            return judge(&survey, refined);
    }
    return REFINE_FAILED;
}

double refined_variance(const struct refined *refined, struct place place, enum axis axis)
{
    double pixels = MIN_ERROR + ALIGNED_ERROR * alignment(&refined->grid, &refined->plane, axis);
    double least = pixels * refined->plane.bin / grid_pitch(&refined->grid, axis);
    return refined->scatter * grid_variance(&refined->grid, &refined->fit, place, axis) +
           least * least + refined->discord * refined->discord + pow(refined->bloom / 2, 2) +
           pow(refined->jump / 3, 2);
}
