#include "gateway/analysis/rasnik/seam.h"

#include <math.h>

#include "proto/bytes.h"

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

static int strip_of(struct place place, int direction, const struct plane *plane)
{
    static const struct place normals[DIRECTIONS] = {{1, 0}, {0, 1}, {0.5, 0.5}, {0.5, -0.5}};
    double along = normals[direction].x * place.x / plane->corner.x +
                   normals[direction].y * place.y / plane->corner.y;
    return MAX(MIN((int)((along + 1) * STRIPS / 2), STRIPS - 1), 0);
}

static void add_shift(struct strips *strips, const struct shift *shift, const struct grid *grid,
                      const struct plane *plane)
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

double seam_jump(const struct grid *grid, const struct equations *fit, const struct shift *shifts,
                 int count, const struct plane *plane)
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
