/* The final fit of the grid to the tiles, its checks and its error. */
#include <math.h>

#include "gateway/analysis/rasnik/stages.h"
#include "proto/bytes.h"

/* A seam is a straight line along which the mask jumps, as it does if it moved while the picture
 * was read. The grid takes up most of a jump by shearing or stretching, so no one tile looks wrong.
 * Only the tiles of each side, taken together, show it. */

enum { DIRECTIONS = 4, STRIPS = 24 };

#define MIN_SHARE 0.1 /* of the weight, on each side */
#define MIN_SIGNIFICANCE 5.0

struct seam {
    double jump;         /* in squares */
    double significance; /* in standard deviations */
};

/* The sums over the tiles of a part of the picture, for one axis. Each is weighted. */
struct part {
    double weight, shift;
    double terms[GRID_UNKNOWNS];
};

/* The picture is cut into parallel strips, in each direction. */
struct strips {
    struct part parts[DIRECTIONS][AXES][STRIPS];
    double weight[AXES];
    double misfit; /* the weighted sum of the squares of the shifts */
    int count;
};

static void add_part(struct part *sum, const struct part *part)
{
    sum->weight += part->weight;
    sum->shift += part->shift;
    for (int i = 0; i < GRID_UNKNOWNS; i++)
        sum->terms[i] += part->terms[i];
}

static int strip_of(struct vec2 place, int direction, const struct plane *plane)
{
    static const struct vec2 normals[DIRECTIONS] = {{1, 0}, {0, 1}, {0.5, 0.5}, {0.5, -0.5}};
    double along = normals[direction].x * place.x / plane->corner.x +
                   normals[direction].y * place.y / plane->corner.y;
    return MAX(MIN((int)((along + 1) * STRIPS / 2), STRIPS - 1), 0);
}

static void add_shift(struct strips *strips, const struct grid_shift *shift,
                      const struct grid *grid, const struct plane *plane)
{
    double terms[AXES][GRID_UNKNOWNS];
    grid_sensitivities(grid, shift->place, terms);
    for (int axis = 0; axis < AXES; axis++) {
        double weight = shift->weight[axis];
        struct part part = {.weight = weight, .shift = weight * shift->squares[axis]};
        for (int i = 0; i < GRID_UNKNOWNS; i++)
            part.terms[i] = weight * terms[axis][i];
        for (int direction = 0; direction < DIRECTIONS; direction++)
            add_part(&strips->parts[direction][axis][strip_of(shift->place, direction, plane)],
                     &part);
        strips->weight[axis] += weight;
        strips->misfit += part.shift * shift->squares[axis];
        strips->count += weight > 0;
    }
}

/* What the fit would find, if one side could move by itself. */
static struct seam seam_beside(const struct part *side, const struct strips *strips,
                               const struct equations *fit)
{
    double information = side->weight - equations_variance(fit, side->terms);
    if (information <= 0)
        return (struct seam){0};
    double jump = fabs(side->shift) / information, explained = jump * jump * information;
    double scatter = (strips->misfit - explained) / MAX(strips->count - GRID_UNKNOWNS - 1, 1);
    return (struct seam){jump, sqrt(explained / fmax(scatter, 1))};
}

/* The jump at the clearest seam, in squares, or 0 if chance could explain it. `shifts` and `fit`
 * are as grid_adjust left them. */
static double seam_jump(const struct grid *grid, const struct equations *fit,
                        const struct grid_shift *shifts, int count, const struct plane *plane)
{
    struct strips strips = {0};
    for (int i = 0; i < count; i++)
        add_shift(&strips, &shifts[i], grid, plane);

    struct seam clearest = {0};
    for (int direction = 0; direction < DIRECTIONS; direction++)
        for (int axis = 0; axis < AXES; axis++) {
            struct part side = {0};
            for (int strip = 0; strip < STRIPS; strip++) {
                add_part(&side, &strips.parts[direction][axis][strip]);
                double share = side.weight / strips.weight[axis];
                if (!(share > MIN_SHARE && share < 1 - MIN_SHARE))
                    continue;
                struct seam seam = seam_beside(&side, &strips, fit);
                if (seam.significance > clearest.significance)
                    clearest = seam;
            }
        }
    return clearest.significance > MIN_SIGNIFICANCE ? clearest.jump : 0;
}

enum { MIN_TILE_SIDE = 16, MIN_TILES = 6, TRIAL_TILES = 20, MAX_PASSES = 7, REWEIGHINGS = 3 };
enum { MIN_BINNED_PIXELS = 15000 };

#define BLEMISH_WEIGHT 5 /* how many times worse a blemish is than noise of the same size */
#define OUTLIER 4.5      /* times the usual scatter */

/* In squares. */
#define TILE_SIDE 2.5
#define MAX_LOCAL_OFFSET 0.02
#define MAX_JUMP 0.02
#define TILE_ERROR_FLOOR \
    0.01              /* added to the error of every tile, so that the clearest do not dominate */
#define MAX_DRIFT 1.0 /* from the grid that was given */

/* In pixels. */
#define MIN_BLUR 1.8        /* a sharper pattern would be biased by its own sampling */
#define CONVERGED 0.2       /* that the last pass may move a corner; it then leaves a tenth of it */
#define MIN_ERROR 0.004     /* what sampling by pixels leaves unknown */
#define ALIGNED_ERROR 0.008 /* more than that, with the grid aligned with the pixels */

/* The tiles that show the pattern, in one pass over the picture. */
struct tiling {
    const struct plane *plane;
    int columns, rows; /* of tiles */
    int count;
    struct tile_fit *fits;
    struct grid_shift *shifts; /* as fitted to the grid */
    float *scratch;
};

/* 1 if all the edges across an axis fall at the same place within their pixels, and near 0 if they
 * fall anywhere. Only in the second case do the errors of sampling average out. */
static double alignment(const struct grid *grid, const struct plane *plane, enum axis axis)
{
    struct vec2 slope = grid_slope(grid, axis);
    double steep = fmax(fabs(slope.x), fabs(slope.y)), shallow = fmin(fabs(slope.x), fabs(slope.y));
    double pitch = 1 / (steep * plane->bin), side = MIN(plane->columns, plane->rows);
    double drift = side * (shallow / steep + fabs(remainder(pitch, 0.5)) / pitch); /* pixels */
    return 1 / (1 + drift);
}

/* Binning costs a little precision, which a small or an aligned picture cannot spare. */
static const struct plane *plane_to_fit(struct pyramid *pyramid, const struct grid *grid)
{
    double pitch = grid_min_pitch(grid);
    const struct plane *plane = pyramid_resolving(pyramid, pitch, 4);
    bool aligned = fmax(alignment(grid, plane, ACROSS), alignment(grid, plane, DOWN)) > 0.4;
    return aligned || plane->columns * plane->rows < MIN_BINNED_PIXELS
               ? pyramid_resolving(pyramid, pitch, 8)
               : plane;
}

static struct tiling tiling_new(struct pyramid *pyramid, const struct grid *grid)
{
    double pitch = grid_min_pitch(grid);
    const struct plane *plane = plane_to_fit(pyramid, grid);
    double side = fmax(TILE_SIDE * pitch / plane->bin, MIN_TILE_SIDE);
    struct tiling tiling = {plane, (int)ceil(plane->columns / side - 0.5),
                            (int)ceil(plane->rows / side - 0.5), .count = 0};
    size_t most = (size_t)tiling.columns * (size_t)tiling.rows;
    tiling.fits = arena_alloc(pyramid->arena, most, sizeof *tiling.fits);
    tiling.shifts = arena_alloc(pyramid->arena, most, sizeof *tiling.shifts);
    tiling.scratch = arena_alloc(pyramid->arena, most * AXES, sizeof *tiling.scratch);
    return tiling;
}

static struct tile tile_at(const struct tiling *tiling, int column, int row)
{
    int groups = tiling->plane->columns / LANES, rows = tiling->plane->rows;
    struct tile tile = {.left = column * groups / tiling->columns * LANES,
                        .top = row * rows / tiling->rows};
    tile.columns = (column + 1) * groups / tiling->columns * LANES - tile.left;
    tile.rows = (row + 1) * rows / tiling->rows - tile.top;
    return tile;
}

/* Takes one tile in `every`, spread evenly. */
static void fit_tiles(struct tiling *tiling, const struct grid *grid,
                      const struct mask_pattern *pattern, int every)
{
    tiling->count = 0;
    for (int row = 0; row < tiling->rows; row++)
        for (int column = 2 * row % every; column < tiling->columns; column += every) {
            struct tile tile = tile_at(tiling, column, row);
            tiling->count +=
                tile_fit(tiling->plane, &tile, grid, pattern, &tiling->fits[tiling->count]);
        }
}

static double misfit_quantile(const struct tiling *tiling, double share)
{
    for (int i = 0; i < tiling->count; i++)
        tiling->scratch[i] = (float)tiling->fits[i].misfit;
    return quantile(tiling->scratch, tiling->count, share);
}

/* Dust and shadows raise a tile's misfit. They are not noise, and do not average out like it. */
static void downweight_blemishes(struct tiling *tiling)
{
    double usual = misfit_quantile(tiling, 0.5);
    for (int i = 0; i < tiling->count; i++) {
        struct tile_fit *fit = &tiling->fits[i];
        double excess = MAX(fit->misfit / usual - 1.1, 0);
        for (int axis = 0; axis < AXES; axis++)
            fit->shift.weight[axis] /= 1 + BLEMISH_WEIGHT * excess;
        tiling->shifts[i] = fit->shift;
    }
}

/* A tile's shift squared, in units of its own variance. */
static double chi_squared(const struct tiling *tiling, int tile, int axis)
{
    double squares = tiling->shifts[tile].squares[axis];
    return squares * squares * tiling->fits[tile].shift.weight[axis];
}

static void drop_outliers(struct tiling *tiling)
{
    const double median_of_chi_squared = 0.455;
    for (int i = 0; i < tiling->count * AXES; i++)
        tiling->scratch[i] = (float)chi_squared(tiling, i / AXES, i % AXES);
    double usual = quantile(tiling->scratch, tiling->count * AXES, 0.5) / median_of_chi_squared;
    double limit = OUTLIER * OUTLIER * MAX(usual, 1);
    for (int i = 0; i < tiling->count; i++)
        for (int axis = 0; axis < AXES; axis++) {
            double trust = MAX(1 - chi_squared(tiling, i, axis) / limit, 0);
            tiling->shifts[i].weight[axis] = tiling->fits[i].shift.weight[axis] * trust * trust;
        }
}

static bool fit_grid(struct tiling *tiling, struct mask_fit *fitted)
{
    downweight_blemishes(tiling);
    for (int round = 0; round < REWEIGHINGS; round++) {
        drop_outliers(tiling);
        if (!grid_adjust(&fitted->grid, tiling->shifts, tiling->count, &fitted->fit))
            return false;
    }
    return grid_is_plausible(&fitted->grid, tiling->plane);
}

static void adjust_blur(const struct tiling *tiling, const struct grid *grid,
                        struct mask_pattern *pattern)
{
    for (int i = 0; i < tiling->count; i++)
        tiling->scratch[i] = (float)tiling->fits[i].blur_change;
    double change = quantile(tiling->scratch, tiling->count, 0.5);
    double widest = fmax(grid_pitch(grid, ACROSS), grid_pitch(grid, DOWN)) / 2;
    pattern->blur = fmax(fmin(pattern->blur * exp(fmax(fmin(change, 1), -1)), widest),
                         MIN_BLUR * tiling->plane->bin);
}

/* How far the grid has moved at its worst corner, in squares. */
static double distance(const struct grid *one, const struct grid *other, const struct plane *plane)
{
    double most = 0;
    for (int corner = 0; corner < 4; corner++) {
        struct vec2 place = plane_corner(plane, corner);
        for (int axis = 0; axis < AXES; axis++)
            most = fmax(most, fabs(grid_position(one, place).along[axis] -
                                   grid_position(other, place).along[axis]));
    }
    return most;
}

/* How many times wider the tiles that count are spread than their noise explains, in variance. */
static double scatter(const struct tiling *tiling)
{
    double sum = 0, kept = 0;
    for (int i = 0; i < tiling->count; i++)
        for (int axis = 0; axis < AXES; axis++)
            if (tiling->shifts[i].weight[axis] > 0) {
                sum += chi_squared(tiling, i, axis);
                kept++;
            }
    return fmax(sum / fmax(kept - MAX_UNKNOWNS - 1, 1), 1);
}

/* How far, in squares, a fair part of the picture is out, beyond what noise and blemishes explain.
 * A picture that was torn while it was read, or a lens that the grid cannot follow, shows here.
 */
static double local_offset(const struct tiling *tiling)
{
    const double blemish_shift = 0.25; /* squares, from a blemish as strong as the pattern */
    double usual = misfit_quantile(tiling, 0.25);
    for (int i = 0; i < tiling->count; i++) {
        const struct tile_fit *fit = &tiling->fits[i];
        double most = 0, blemish = sqrt(fmax(fit->misfit - usual, 0)) / fit->contrast;
        for (int axis = 0; axis < AXES; axis++)
            most = fmax(most, fabs(tiling->shifts[i].squares[axis]) -
                                  3 / sqrt(fit->shift.weight[axis]) - blemish_shift * blemish);
        tiling->scratch[i] = (float)most;
    }
    return quantile(tiling->scratch, tiling->count, 0.85);
}

/* The tiles beyond a wide jump pass for blemishes and outliers, so there is a second search in
 * which all count about equally. It overwrites the shifts. */
static double jump(struct tiling *tiling, const struct mask_fit *fitted)
{
    struct grid grid = fitted->grid;
    struct equations fit = fitted->fit;
    double among_trusted = seam_jump(&grid, &fit, tiling->shifts, tiling->count, tiling->plane);
    for (int i = 0; i < tiling->count; i++)
        for (int axis = 0; axis < AXES; axis++)
            tiling->shifts[i].weight[axis] =
                1 / (1 / tiling->fits[i].shift.weight[axis] + TILE_ERROR_FLOOR * TILE_ERROR_FLOOR);
    if (!grid_adjust(&grid, tiling->shifts, tiling->count, &fit))
        return among_trusted;
    return fmax(among_trusted,
                seam_jump(&grid, &fit, tiling->shifts, tiling->count, tiling->plane));
}

/* A full sensor lengthens the bright squares at one end, which moves them by half as much. */
static double bloom(const struct tiling *tiling)
{
    for (int i = 0; i < tiling->count; i++)
        tiling->scratch[i] = (float)tiling->fits[i].lengthening;
    return fabs(quantile(tiling->scratch, tiling->count, 0.5)) / 2;
}

/* Takes one tile in `every`. Returns how far it moved the grid, in pixels of the plane, or NaN. */
static double make_pass(struct tiling *tiling, int every, struct mask_pattern *pattern,
                        struct mask_fit *fitted)
{
    struct grid before = fitted->grid;
    fit_tiles(tiling, &before, pattern, every);
    if (tiling->count < MIN_TILES || !fit_grid(tiling, fitted))
        return NAN;
    adjust_blur(tiling, &fitted->grid, pattern);
    return distance(&before, &fitted->grid, tiling->plane) * grid_min_pitch(&before) /
           tiling->plane->bin;
}

/* Brings the grid and the blur near their last values, for which a few tiles are enough. */
static void fit_roughly(struct tiling *tiling, struct mask_pattern *pattern,
                        struct mask_fit *fitted)
{
    int every = MIN(tiling->columns * tiling->rows / TRIAL_TILES, 5) | 1;
    pattern->blur = grid_min_pitch(&fitted->grid) / 2;
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        struct grid before = fitted->grid;
        double blur_before = pattern->blur;
        if (isnan(make_pass(tiling, every, pattern, fitted)))
            fitted->grid = before;
        if (pattern->blur > 0.6 * blur_before)
            return;
    }
}

static enum fit_status check_fit(struct tiling *tiling, struct mask_fit *fitted)
{
    fitted->scatter = scatter(tiling);
    fitted->bloom = bloom(tiling);
    fitted->local_offset = local_offset(tiling);
    fitted->jump = jump(tiling, fitted);
    bool torn = fitted->local_offset > MAX_LOCAL_OFFSET || fitted->jump > MAX_JUMP;
    return torn ? FIT_TORN : FIT_CONVERGED;
}

enum fit_status fit_mask(struct pyramid *pyramid, struct mask_pattern *pattern,
                         const struct grid *grid, struct mask_fit *fitted)
{
    struct tiling tiling = tiling_new(pyramid, grid);
    *fitted = (struct mask_fit){.grid = *grid, .plane = *tiling.plane};
    fit_roughly(&tiling, pattern, fitted);
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        double moved = make_pass(&tiling, 1, pattern, fitted);
        if (isnan(moved) || distance(grid, &fitted->grid, tiling.plane) > MAX_DRIFT)
            break;
        if (moved < CONVERGED)
            return check_fit(&tiling, fitted);
    }
    return FIT_FAILED;
}

double mask_fit_variance(const struct mask_fit *fitted, struct vec2 place, enum axis axis)
{
    double pixels = MIN_ERROR + ALIGNED_ERROR * alignment(&fitted->grid, &fitted->plane, axis);
    double least = pixels * fitted->plane.bin / grid_pitch(&fitted->grid, axis);
    return fitted->scatter * grid_variance(&fitted->grid, &fitted->fit, place, axis) +
           least * least + fitted->local_offset * fitted->local_offset + pow(fitted->bloom / 2, 2) +
           pow(fitted->jump / 3, 2);
}
