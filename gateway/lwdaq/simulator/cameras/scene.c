#include "gateway/lwdaq/simulator/cameras/scene.h"

#include <math.h>
#include <string.h>

#include "gateway/analysis/image_file.h"
#include "gateway/base/name_index.h"
#include "gateway/config/source.h"
#include "proto/bytes.h"

#define REFERENCE_FLASH_SECONDS 10e-6
#define MASK_FLASH_SECONDS 10e-3
#define WARM_NEIGHBOUR 0.15
#define SPOT_REACH 6 /* standard deviations */

#define SHADOW_DEPTH 0.8 /* of a wire */
#define BLUR_PIXELS 1.0
#define BLUR_REACH (6 * BLUR_PIXELS)

enum { MAX_COLUMNS = 1024, HOT_PIXEL_ROWS = 67, WIRE_NUMBERS = 4 };

const struct key scene_keys[] = {
    {KEY(struct scene, spots, key_signals), .doc = "x and y of each spot, in um"},
    {NAMED_KEY("source", struct scene, source_names, key_text),
     .doc = "The device that lights the spots, or one for each. By default this one"},
    {KEY(struct scene, source_elements, key_integers), .fallback = "3 4",
     .max = MULTISOURCE_SOURCES - 1, .doc = "The source that lights each spot"},
    {KEY(struct scene, brightness, key_reals), .fallback = "140 120", .min = 0, .max = 1e6,
     .doc = "Each spot's height in counts, for a flash of 10 us. The last serves the rest"},
    {KEY(struct scene, spot_size, key_real), .fallback = "25", .min = 1, .max = 1000,
     .doc = "A spot's standard deviation, in um"},
    {KEY(struct scene, background, key_real), .fallback = "40", .min = 0, .max = 255,
     .doc = "The black level, in counts"},
    {KEY(struct scene, ambient, key_real), .fallback = "0", .min = 0, .max = 1e9,
     .doc = "Counts that the light of the room adds in a second"},
    {KEY(struct scene, noise, key_real), .fallback = "0", .min = 0, .max = 255,
     .doc = "Of each pixel, in counts rms"},
    {KEY(struct scene, full, key_real), .fallback = "255", .min = 20, .max = 255,
     .doc = "The count at which a pixel is full. Further light runs down its column"},
    {NAMED_KEY("hot_pixels", struct scene, dark_current, key_real), .max = 1e9,
     .doc =
         "Counts that a hot pixel gains in a second. By default 150 on a BCAM head, otherwise 0"},
    {NAMED_KEY("image", struct scene, image_path, key_path),
     .doc = "A PNG, GIF or `.daq` picture of the sensor's size, shown in place of the black level"},
    {KEY(struct scene, seen_by, key_integer), .min = 1, .max = 2,
     .doc = "The only sensor that sees the spots, on a head with two"},
    {NAMED_KEY("mask", struct scene, mask.position, key_signals),
     .doc = "Shows a Rasnik mask: its X and Y at the middle of the sensor, in um"},
    {NAMED_KEY("mask_source", struct scene, mask.source_name, key_text),
     .doc = "The device that lights the mask. By default this one"},
    {NAMED_KEY("mask_element", struct scene, mask.element, key_integer), .fallback = "1", .min = 1,
     .max = 15, .doc = "The source of that device"},
    {NAMED_KEY("mask_brightness", struct scene, mask.brightness, key_real), .fallback = "110",
     .max = 1e6, .doc = "Of a bright square in counts, for a flash of 10 ms"},
    {NAMED_KEY("mask_square", struct scene, mask.view.square, key_real), .fallback = "120",
     .min = 1, .max = 1e5, .doc = "The side of a square, in um"},
    {NAMED_KEY("mask_magnification", struct scene, mask.view.magnification, key_real),
     .fallback = "0.75", .min = 0.01, .max = 100, .doc = "From the mask to the sensor"},
    {NAMED_KEY("mask_rotation", struct scene, mask.view.rotation, key_real), .fallback = "0",
     .min = -3142, .max = 3142, .doc = "Anticlockwise in the picture, in mrad"},
    {NAMED_KEY("mask_orientation", struct scene, mask.view.orientation, key_integer),
     .fallback = "1", .min = 1, .max = 4, .doc = "Which way X and Y rise, as for a Rasnik"},
    {NAMED_KEY("mask_negative", struct scene, mask.view.negative, key_flag), .fallback = "no",
     .doc = "Swaps bright and dark"},
    {NAMED_KEY("mask_blur", struct scene, mask.view.blur, key_real), .fallback = "10", .max = 1000,
     .doc = "The lens's standard deviation, in um on the sensor"},
    {0},
};

static void load_image(struct scene *scene, unsigned line, const struct device_check *check)
{
    const struct sensor *sensor = &sensors[scene->sensor];
    struct decoded_image decoded = image_read_file(scene->image_path);
    const struct image *image = decoded.image ? image_raw(decoded.image) : NULL;
    if (!image) {
        diag_error(check->diag, line, "image: cannot read %s: %s", scene->image_path,
                   decoded.fault);
    } else if (image->columns != sensor->columns || image->rows != sensor->rows) {
        diag_error(check->diag, line, "image: it is %u by %u pixels; a %s needs %u by %u",
                   image->columns, image->rows, sensor_names[scene->sensor], sensor->columns,
                   sensor->rows);
    } else {
        scene->image = arena_alloc(check->arena, sensor_bytes(sensor), 1);
        memcpy(scene->image, image->pixels, sensor_bytes(sensor));
    }
    image_release(decoded.image);
}

static void find_sources(struct scene *scene, const struct device_config *camera,
                         const struct device_check *check)
{
    const char *text = scene->source_names ? scene->source_names : "";
    const struct device_config *source = camera;
    for (size_t spot = 0; spot < scene->spot_count; spot++) {
        text += strspn(text, " ,");
        size_t length = strcspn(text, " ,");
        if (length) {
            const char *name = arena_text(check->arena, text, length);
            source = name_index_find(check->devices, name);
            if (!source)
                diag_error(
                    check->diag, section_line(camera->section, "source"),
                    "source: there is no simulated [device %.70s]; add it, or correct the name",
                    name);
        }
        scene->sources[spot] = source;
        text += length;
    }
}

static void check_mask(struct scene *scene, const struct device_config *camera,
                       bool (*has_source)(const struct device_config *, unsigned),
                       const struct device_check *check)
{
    const char *name = scene->mask.source_name ? scene->mask.source_name : camera->name;
    const struct device_config *source = name_index_find(check->devices, name);
    unsigned line = section_line(camera->section, "mask");
    if (scene->mask.position.count != 2)
        diag_error(check->diag, line, "mask: %zu numbers are given; give X and Y",
                   scene->mask.position.count);
    else if (!source || !has_source(source, scene->mask.element))
        diag_error(check->diag, line,
                   "mask: no simulated [device %.70s] has a light source %u; set mask_source and "
                   "mask_element",
                   name, scene->mask.element);
    else
        scene->mask.source = source;
}

static void check_wire(const struct scene *scene, const struct device_config *config,
                       struct diag *diag)
{
    if (scene->wire.images.count && scene->wire.images.count != WIRE_NUMBERS)
        diag_error(diag, section_line(config->section, "wire"),
                   "wire: %zu numbers are given; give a position and a rotation for each camera",
                   scene->wire.images.count);
}

void scene_check(struct scene *scene, const struct device_config *camera,
                 bool (*has_source)(const struct device_config *, unsigned),
                 const struct device_check *check)
{
    unsigned line = section_line(camera->section, "spots");
    if (scene->image_path)
        load_image(scene, section_line(camera->section, "image"), check);
    check_wire(scene, camera, check->diag);
    if (scene->mask.position.count)
        check_mask(scene, camera, has_source, check);
    size_t spots = scene->spots.count / 2;
    if (scene->spots.count % 2 || spots > SCENE_SPOTS) {
        diag_error(check->diag, line,
                   "spots: %zu numbers are given; give x and y of up to %d spots",
                   scene->spots.count, SCENE_SPOTS);
        return;
    }
    if (spots > scene->source_elements.count) {
        diag_error(check->diag, line,
                   "spots: there are more spots than source_elements; give one for each spot");
        return;
    }
    scene->spot_count = spots;
    find_sources(scene, camera, check);
    for (size_t spot = 0; spot < spots; spot++)
        if (scene->sources[spot] &&
            !has_source(scene->sources[spot], scene->source_elements.items[spot]))
            diag_error(check->diag, line,
                       "spots: device %s has no light source %u; set source and source_elements",
                       scene->sources[spot]->name, scene->source_elements.items[spot]);
}

/* ---- Drawing ---- */

/* What camera number `index`, from 0, has gathered while the light was on for `lit_seconds`. */
static struct wire_view wire_view(const struct scene *scene, struct sim_device *device,
                                  unsigned index, double lit_seconds, double time)
{
    double pixel_um = sensor_of_type(TYPE_TC255)->pixel_um;
    size_t first = (size_t)2 * index;
    if (!scene->wire.images.count)
        return (struct wire_view){0};
    double position = device_sense(device, &scene->wire.images, first, time, 0);
    double rotation = device_sense(device, &scene->wire.images, first + 1, time, 0);
    return (struct wire_view){position / pixel_um, rotation / 1000, scene->wire.width / pixel_um,
                              scene->wire.brightness * 1000 * lit_seconds};
}

/* The share of a pixel's light that comes from beyond an edge at this distance. */
static double beyond(double distance)
{
    return erfc(distance / BLUR_PIXELS / M_SQRT2) / 2;
}

static void wire_add_row(const struct wire_view *view, const struct sensor *sensor, unsigned row,
                         double *levels)
{
    double middle = view->column + view->slope * (row + 0.5 - sensor->rows / 2.0);
    for (unsigned column = 0; column < sensor->columns; column++) {
        double distance = fabs(column + 0.5 - middle), shadow = 0;
        if (distance < view->width / 2 + BLUR_REACH)
            shadow = beyond(distance - view->width / 2) - beyond(distance + view->width / 2);
        levels[column] += view->height * (1 - SHADOW_DEPTH * shadow);
    }
}

static void add_spot(double *levels, const struct sensor *sensor, unsigned row,
                     const struct spot_view *spot)
{
    double sigma = spot->sigma;
    double down = (row + 0.5 - spot->row) / sigma, reach = SPOT_REACH * sigma;
    if (fabs(down) > SPOT_REACH)
        return;
    double first = fmax(spot->column - reach, 0), end = fmin(spot->column + reach, sensor->columns);
    if (first >= end)
        return;
    for (unsigned column = (unsigned)first; column < end; column++) {
        double across = (column + 0.5 - spot->column) / sigma;
        levels[column] += spot->height * exp(-(across * across + down * down) / 2);
    }
}

/* Each has a warm neighbour below it, as in real pictures. Their places are arbitrary, but fixed.
 */
static void add_hot_pixels(double *levels, const struct sensor *sensor, unsigned row, double height)
{
    unsigned below = (row + HOT_PIXEL_ROWS / 2) % HOT_PIXEL_ROWS;
    if (below <= 1)
        levels[(row - below) * 37 % sensor->columns] += below ? WARM_NEIGHBOUR * height : height;
}

static void take_view(struct scene_view *view, const struct scene *scene, struct sim_device *camera,
                      const struct sensor *read_as, const struct sensor_charge *charge, double time)
{
    for (size_t i = 0; i < scene->spot_count; i++) {
        double x = device_sense(camera, &scene->spots, 2 * i, time, 0) - read_as->x_offset_um;
        double y = device_sense(camera, &scene->spots, 2 * i + 1, time, 0) - read_as->y_offset_um;
        double brightness = scene->brightness.items[MIN(i, scene->brightness.count - 1)];
        view->spots[i] =
            (struct spot_view){x / read_as->pixel_um, y / read_as->pixel_um,
                               brightness * charge->lit_seconds[i] / REFERENCE_FLASH_SECONDS,
                               scene->spot_size / read_as->pixel_um};
    }
    view->spot_count = scene->spot_count;
    view->seconds = charge->seconds;
    view->mask = scene->mask.view;
    view->mask.x = device_sense(camera, &scene->mask.position, 0, time, 0);
    view->mask.y = device_sense(camera, &scene->mask.position, 1, time, 0);
    view->mask_height = scene->mask.brightness * charge->mask_seconds / MASK_FLASH_SECONDS;
    view->wire = wire_view(scene, camera, charge->sensor, charge->wire_seconds, time);
}

static void add_view(double *levels, const struct scene_view *view, const struct sensor *read_as,
                     unsigned row)
{
    for (size_t i = 0; i < view->spot_count; i++)
        add_spot(levels, read_as, row, &view->spots[i]);
    if (view->mask_height > 0 && isfinite(view->mask.x + view->mask.y))
        mask_add_row(&view->mask, read_as, row, view->mask_height, levels);
    if (view->wire.height > 0)
        wire_add_row(&view->wire, read_as, row, levels);
}

void scene_draw(const struct scene *scene, struct sim_device *camera, const struct sensor *read_as,
                const struct sensor_charge *charge, double time, uint8_t *out)
{
    struct scene_view view;
    take_view(&view, scene, camera, read_as, charge, time);
    scene_draw_view(scene, &view, camera, read_as, out);
}

void scene_draw_view(const struct scene *scene, const struct scene_view *view,
                     struct sim_device *camera, const struct sensor *read_as, uint8_t *out)
{
    double overflow[MAX_COLUMNS] = {0};
    const uint8_t *image = read_as == &sensors[scene->sensor] ? scene->image : NULL;
    for (unsigned row = 0; row < read_as->rows; row++) {
        double levels[MAX_COLUMNS] = {0};
        add_view(levels, view, read_as, row);
        add_hot_pixels(levels, read_as, row, scene->dark_current * view->seconds);
        for (unsigned column = 0; column < read_as->columns; column++) {
            double level = (image ? *image++ : scene->background) + overflow[column];
            if (column >= read_as->usable.left)
                level += levels[column] + scene->ambient * view->seconds;
            overflow[column] = MAX(level - scene->full, 0);
            level = MIN(level, scene->full);
            if (scene->noise > 0)
                level += scene->noise * noise_draw(camera->config->index, &camera->draws);
            *out++ = (uint8_t)lrint(MIN(MAX(level, 0), UINT8_MAX));
        }
    }
}
