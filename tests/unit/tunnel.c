#include "tests/unit/tunnel.h"

#include <math.h>

#include "gateway/lwdaq/simulator/signal.h"
#include "proto/bytes.h"
#include "tests/unit/unit.h"

enum { COLUMNS = 344, ROWS = 244, BLACK = 45 };

double uniform(uint32_t *seed, double least, double most)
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

static void scatter_dust(struct speck dust[TUNNEL_MAX_DUST], double max_radius, uint32_t *seed)
{
    size_t specks = next_random(seed) % 2 ? 1 + next_random(seed) % TUNNEL_MAX_DUST : 0;
    for (struct speck *speck = dust; speck < dust + specks; speck++) {
        speck->column = uniform(seed, 0, COLUMNS);
        speck->row = uniform(seed, 0, ROWS);
        speck->radius = uniform(seed, 2, max_radius);
        speck->depth = uniform(seed, 0.3, 1);
    }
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
    scatter_dust(tunnel.dust, 12, seed);
    tunnel.shadow_angle = uniform(seed, 0, 2 * M_PI);
    tunnel.hidden = next_random(seed) % 3 ? 0 : uniform(seed, 0.1, 0.35);
    tunnel.seed = next_random(seed);
    return tunnel;
}

void tunnel_reflect(struct tunnel *tunnel, double reflectance, double distance, uint32_t *seed)
{
    double angle = uniform(seed, 0, 2 * M_PI);
    tunnel->reflection = tunnel->view;
    tunnel->reflection.x += distance * cos(angle);
    tunnel->reflection.y += distance * sin(angle);
    tunnel->reflectance = reflectance;
    tunnel->contrast /= 1 + reflectance;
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

static struct image *blank_picture(int cameras)
{
    const struct sensor *sensor = sensor_of_type(TYPE_TC255);
    struct image *image = image_new((uint16_t)(cameras * ROWS), COLUMNS);
    image->bounds = sensor->usable;
    image->bounds.bottom += (uint16_t)((cameras - 1) * ROWS);
    image->traits = (struct sensor_traits){.pixel_um = sensor->pixel_um, .saturation = UINT8_MAX};
    return image;
}

static uint8_t digitised(double level)
{
    return (uint8_t)lrint(MAX(MIN(level, UINT8_MAX), 0));
}

struct image *tunnel_picture(const struct tunnel *tunnel)
{
    const struct sensor *sensor = sensor_of_type(TYPE_TC255);
    struct image *image = blank_picture(1);
    uint64_t draws = 0;
    for (int row = 0; row < ROWS; row++) {
        double levels[COLUMNS] = {0};
        mask_add_row(&tunnel->view, sensor, (unsigned)row, tunnel->contrast, levels);
        if (tunnel->reflectance > 0)
            mask_add_row(&tunnel->reflection, sensor, (unsigned)row,
                         tunnel->reflectance * tunnel->contrast, levels);
        light_row(tunnel, row, levels);
        int slip = row >= tunnel->slip_row ? tunnel->slip_columns : 0;
        for (int column = 0; column < COLUMNS; column++) {
            double level = BLACK + levels[(column - slip + COLUMNS) % COLUMNS];
            image->pixels[row * COLUMNS + column] =
                digitised(level + tunnel->noise * noise_draw(tunnel->seed, &draws));
        }
    }
    return image;
}

static void add_glint(struct wire_scene *scene, uint32_t *seed)
{
    struct glint *glint = &scene->glint;
    double length = next_random(seed) % 2 ? ROWS : uniform(seed, 20, ROWS);
    glint->width = uniform(seed, 1, scene->width * 0.4);
    glint->offset = uniform(seed, -0.5, 0.5) * (scene->width - glint->width);
    glint->top = uniform(seed, 0, ROWS - length);
    glint->bottom = glint->top + length;
    glint->light = uniform(seed, 0.3, 2.5) * scene->depth * scene->light;
}

static void add_droplet(struct wire_scene *scene, uint32_t *seed)
{
    struct droplet *droplet = &scene->droplet;
    droplet->half_width = scene->width / 2 + uniform(seed, 1, 20);
    droplet->half_length = droplet->half_width * uniform(seed, 1, 3);
    droplet->offset = uniform(seed, -1, 1) * (droplet->half_width - scene->width / 2);
    droplet->row = uniform(seed, 0, ROWS);
    droplet->clear = next_random(seed) % 2 ? uniform(seed, 0, 1) : 0;
}

/* They are all dark or all bright, and either alike or each with a gain of its own. */
static void add_bad_columns(struct wire_scene *scene, uint32_t *seed)
{
    struct bad_columns *bad = &scene->bad;
    double sign = next_random(seed) % 2 ? 1 : -1, most = sign * uniform(seed, 0.3, 1);
    bool alike = next_random(seed) % 2;
    bad->first = (int)scene->column;
    bad->count = 2 + (int)(next_random(seed) % 6);
    for (int i = 0; i < bad->count; i++)
        bad->gains[i] = 1 + most * (alike ? 1 : uniform(seed, 0.3, 1));
    scene->depth = 0;
}

struct wire_scene wire_scene_random(enum wire_flaw flaw, uint32_t *seed)
{
    struct wire_scene scene = {0};
    scene.column = uniform(seed, 70, 290);
    scene.slope = next_random(seed) % 4 ? uniform(seed, -0.08, 0.08) : 0;
    scene.width = uniform(seed, 5, 25);
    scene.light = uniform(seed, 25, 90);
    scene.depth = uniform(seed, 0.4, 0.9);
    scene.blur = uniform(seed, 0.6, fmin(2.5, scene.width / 4));
    scene.noise = uniform(seed, 0.3, 1.5);
    scene.light_slope = uniform(seed, -0.35, 0.35);
    scene.stripes = uniform(seed, 0, 0.15);
    scatter_dust(scene.dust, 5, seed);
    scene.seed = next_random(seed);
    if (flaw == WIRE_GLINT)
        add_glint(&scene, seed);
    else if (flaw == WIRE_DROPLET)
        add_droplet(&scene, seed);
    else if (flaw == WIRE_ONLY_BAD_COLUMNS)
        add_bad_columns(&scene, seed);
    return scene;
}

/* How much of a pixel a blurred stripe covers, `distance` from the stripe's middle. */
static double stripe(double distance, double half_width, double blur)
{
    double scale = sqrt(2 * (blur * blur + 1.0 / 12));
    if (fabs(distance) > half_width + 4 * scale)
        return 0;
    return (erf((distance + half_width) / scale) - erf((distance - half_width) / scale)) / 2;
}

static void draw_wire_row(const struct wire_scene *scene, int row, double *levels)
{
    const struct glint *glint = &scene->glint;
    const struct droplet *droplet = &scene->droplet;
    double middle = scene->column + scene->slope * (row + 0.5 - ROWS / 2.0), bulge = 0;
    if (fabs(row - droplet->row) < droplet->half_length)
        bulge = droplet->half_width * sqrt(1 - pow((row - droplet->row) / droplet->half_length, 2));
    uint64_t draws = 0;
    for (int column = 0; column < COLUMNS; column++) {
        double across = column + 0.5 - middle;
        double shadow = stripe(across, scene->width / 2, scene->blur);
        if (bulge > 0)
            shadow = fmax(shadow, stripe(across - droplet->offset, bulge, scene->blur) -
                                      droplet->clear *
                                          stripe(across - droplet->offset, bulge / 2, scene->blur));
        levels[column] = scene->light * (1 + scene->light_slope * (2.0 * column / COLUMNS - 1)) *
                         (1 - scene->depth * shadow);
        levels[column] += scene->stripes * noise_draw(scene->seed + 1, &draws);
        if (row >= glint->top && row < glint->bottom)
            levels[column] +=
                glint->light * stripe(across - glint->offset, glint->width / 2, scene->blur);
    }
    for (size_t i = 0; i < TUNNEL_MAX_DUST; i++)
        add_dust(&scene->dust[i], row, levels);
    for (int i = 0; i < scene->bad.count; i++)
        levels[scene->bad.first + i] *= scene->bad.gains[i];
}

struct image *wire_picture(const struct wire_scene *scene)
{
    struct image *image = blank_picture(2);
    uint64_t draws = 0;
    for (int row = 0; row < ROWS; row++) {
        double levels[COLUMNS];
        draw_wire_row(scene, row, levels);
        for (int i = row * COLUMNS; i < (row + 1) * COLUMNS; i++)
            image->pixels[i] = image->pixels[i + ROWS * COLUMNS] = digitised(
                BLACK + levels[i % COLUMNS] + scene->noise * noise_draw(scene->seed, &draws));
    }
    return image;
}
