#include "tests/unit/tunnel.h"

#include <math.h>

#include "gateway/lwdaq/simulator/signal.h"
#include "proto/bytes.h"
#include "tests/unit/unit.h"

enum { COLUMNS = 344, ROWS = 244, BLACK = 45 };

static double uniform(uint32_t *seed, double least, double most)
{
    return least + (most - least) * next_random(seed) / UINT32_MAX;
}

struct tunnel tunnel_ideal(void)
{
    return (struct tunnel){.view = {.x = 32535,
                                    .y = 24237,
                                    .square = 120,
                                    .magnification = 0.75,
                                    .rotation = 8.5,
                                    .orientation = 1,
                                    .blur = 10},
                           .contrast = 110,
                           .noise = 0.5};
}

struct tunnel tunnel_random(uint32_t *seed)
{
    struct tunnel tunnel = tunnel_ideal();
    double pitch = uniform(seed, 5, 13);
    tunnel.view.x = uniform(seed, 6000, 270000);
    tunnel.view.y = uniform(seed, 6000, 270000);
    tunnel.view.magnification = pitch / 12;
    tunnel.view.rotation = uniform(seed, -160, 160);
    tunnel.view.orientation = 1 + next_random(seed) % 4;
    tunnel.view.negative = next_random(seed) % 2;
    tunnel.view.blur = 10 * uniform(seed, 0.6, fmin(3, pitch / 3));
    tunnel.contrast = next_random(seed) % 3 ? uniform(seed, 20, 110) : 12;
    tunnel.stray_light = uniform(seed, 0, tunnel.contrast / 2);
    tunnel.noise = uniform(seed, 0.5, 1.5);
    tunnel.slope_x = uniform(seed, -0.35, 0.35);
    tunnel.slope_y = uniform(seed, -0.25, 0.25);
    tunnel.vignetting = uniform(seed, 0, 0.35);
    size_t specks = next_random(seed) % 2 ? 1 + next_random(seed) % TUNNEL_MAX_DUST : 0;
    for (struct speck *speck = tunnel.dust; speck < tunnel.dust + specks; speck++) {
        speck->column = uniform(seed, 0, COLUMNS);
        speck->row = uniform(seed, 0, ROWS);
        speck->radius = uniform(seed, 2, 12);
        speck->depth = uniform(seed, 0.3, 1);
    }
    tunnel.shadow_angle = uniform(seed, 0, 2 * M_PI);
    tunnel.hidden = next_random(seed) % 3 ? 0 : uniform(seed, 0.1, 0.35);
    tunnel.seed = next_random(seed);
    return tunnel;
}

/* From 0 to 1, over the two pixels around an edge. */
static double covered(double depth_inside)
{
    return MAX(MIN(0.5 + depth_inside / 2, 1), 0);
}

static void add_dust(const struct speck *speck, int row, double *levels)
{
    double below = row - speck->row, reach = speck->radius + 1;
    if (fabs(below) > reach)
        return;
    for (int column = (int)fmax(speck->column - reach, 0);
         column < fmin(speck->column + reach, COLUMNS); column++)
        levels[column] *=
            1 - speck->depth * covered(speck->radius - hypot(column - speck->column, below));
}

static void light_row(const struct tunnel *tunnel, int row, double *levels)
{
    double cosine = cos(tunnel->shadow_angle) * COLUMNS / 2;
    double sine = sin(tunnel->shadow_angle) * ROWS / 2;
    double edge = (fabs(cosine) + fabs(sine)) * (1 - 2 * tunnel->hidden);
    for (int column = 0; column < COLUMNS; column++) {
        double x = 2.0 * column / COLUMNS - 1, y = 2.0 * row / ROWS - 1;
        levels[column] = (levels[column] + tunnel->stray_light) *
                         (1 + tunnel->slope_x * x + tunnel->slope_y * y) *
                         (1 - tunnel->vignetting * (x * x + y * y) / 2);
        if (tunnel->hidden > 0)
            levels[column] *= 1 - covered(x * cosine + y * sine - edge);
    }
    for (size_t i = 0; i < TUNNEL_MAX_DUST; i++)
        add_dust(&tunnel->dust[i], row, levels);
}

struct image *tunnel_picture(const struct tunnel *tunnel)
{
    const struct sensor *sensor = sensor_of_type(TYPE_TC255);
    struct image *image = image_new(ROWS, COLUMNS);
    image->bounds = sensor->usable;
    image->traits = (struct sensor_traits){.pixel_um = sensor->pixel_um, .saturation = UINT8_MAX};
    uint64_t draws = 0;
    for (int row = 0; row < ROWS; row++) {
        double levels[COLUMNS] = {0};
        mask_add_row(&tunnel->view, sensor, (unsigned)row, tunnel->contrast, levels);
        light_row(tunnel, row, levels);
        for (int column = 0; column < COLUMNS; column++) {
            double level =
                BLACK + levels[column] + tunnel->noise * noise_draw(tunnel->seed, &draws);
            image->pixels[row * COLUMNS + column] = (uint8_t)lrint(MAX(MIN(level, UINT8_MAX), 0));
        }
    }
    return image;
}
