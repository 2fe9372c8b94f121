/* The camera of a stand-in head. It shows what the instrument that flashed those sources expects,
 * well exposed however long the flash was. */
#include <math.h>

#include "gateway/lwdaq/simulator/cameras/scene.h"
#include "gateway/lwdaq/simulator/stand_in.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define DARK_NOISE 0.6
#define SPOT_MARGIN 3.5 /* standard deviations */
#define NEXT_SPOT 0.8   /* its height and size, as a share of those of the one before */
#define SMALLEST_SPOT 0.45
#define DRIFT_PIXELS 0.2
#define DRIFT_SECONDS 300
#define STILL_SECONDS 15 /* at first, so that a short run repeats */
#define SQUARE_PIXELS 9.0
#define MIN_SQUARE_PIXELS 3.5
#define SQUARES_IN_VIEW 22
#define WIRE_PIXELS 12.0

/* Which of a picture's seeded numbers. */
enum { SEED_X, SEED_Y, SEED_SIZE, SEED_TURN, SEED_ORIENTATION, SEED_PEAK, SEED_PHASE, SEEDS };

/* One picture, and the part of the sensor in which all who share it will find it. */
struct subject {
    const struct expected_picture *picture;
    struct bounds area;
};

static double between(const struct expected_picture *picture, unsigned seed, double low,
                      double high)
{
    return low + (high - low) * seeded_share(picture->seed, seed);
}

/* In pixels, so that a screen has something to follow. */
static double drift(const struct expected_picture *picture, double time)
{
    double moving = fmax(time - STILL_SECONDS, 0);
    return DRIFT_PIXELS *
           sin(2 * M_PI * moving / DRIFT_SECONDS / between(picture, SEED_PHASE, 1, 2));
}

static bool is_of_sensor(const struct expected_picture *picture, const struct sim_device *camera,
                         const struct sensor *read_as)
{
    unsigned element = camera->word & CAMERA_FIRST_SENSOR ? 1 : 2;
    return picture->sensor == read_as && (!picture->element || picture->element == element);
}

/* Where the first source that was flashed is in the picture's list; its count if it is not. */
static size_t flashed_index(const struct expected_picture *picture, const struct seen_flashes *seen)
{
    size_t index = 0;
    while (index < picture->flashed_count && picture->flashed[index] != seen->first)
        index++;
    return index;
}

static bool is_lit(const struct expected_picture *picture, const struct seen_flashes *seen)
{
    if (!seen->source || !picture->flashed_count)
        return !seen->source && !picture->flashed_count && picture->kind != PICTURE_DARK;
    if (!device_is_at(seen->source, picture->light_source))
        return false;
    if (picture->one_by_one)
        return flashed_index(picture, seen) < picture->flashed_count &&
               seen->hash == hash_bytes(HASH_START, &seen->first, 1);
    return seen->hash == hash_bytes(HASH_START, picture->flashed, picture->flashed_count);
}

/* Instruments that flash the same sources get the same picture. If their bounds overlap they look
 * at one thing, and otherwise each gets its own. */
static size_t add_subject(struct subject *subjects, size_t count,
                          const struct expected_picture *picture)
{
    struct bounds own = picture->bounds;
    own.left = (uint16_t)MIN(MAX(own.left, picture->sensor->usable.left), own.right - 1);
    for (struct subject *each = subjects; each < subjects + count; each++) {
        struct bounds both = {MAX(own.left, each->area.left), MAX(own.top, each->area.top),
                              MIN(own.right, each->area.right), MIN(own.bottom, each->area.bottom)};
        if (both.left >= both.right || both.top >= both.bottom)
            continue;
        each->area = both;
        if (!picture->one_by_one && picture->spots.count > each->picture->spots.count)
            each->picture = picture;
        return count;
    }
    if (count < SCENE_SPOTS)
        subjects[count++] = (struct subject){picture, own};
    return count;
}

/* The spots lie on a diagonal, each dimmer and smaller than the last, so that every `order` can
 * number them. */
static void add_spots(struct scene_view *view, const struct subject *subject, size_t only,
                      double height, double time)
{
    const struct expected_picture *picture = subject->picture;
    double count = picture->spots.count, steps = fmax(count - 1, 1);
    double width = subject->area.right - subject->area.left;
    double depth = subject->area.bottom - subject->area.top;
    double size = fmin(picture->spots.size,
                       fmin(fmin(width, depth), hypot(width, depth) / count) / (2.5 * SPOT_MARGIN));
    double dimming = fmax(NEXT_SPOT, pow(picture->spots.dimmest, 1 / steps));
    double shrinking = fmax(NEXT_SPOT, pow(SMALLEST_SPOT, 1 / steps)), margin = SPOT_MARGIN * size;
    for (unsigned i = 0; i < picture->spots.count && view->spot_count < SCENE_SPOTS; i++) {
        if (picture->one_by_one && i != only)
            continue;
        double play = count > 4 ? 0.05 : 0.25;
        double across = (i + between(picture, SEED_X + i * SEEDS, 0.5 - play, 0.5 + play)) / count;
        double down = (i + between(picture, SEED_Y + i * SEEDS, 0.5 - play, 0.5 + play)) / count;
        view->spots[view->spot_count++] = (struct spot_view){
            subject->area.left + 0.5 + margin + across * (width - 2 * margin) +
                drift(picture, time),
            subject->area.top + 0.5 + margin + down * (depth - 2 * margin) - drift(picture, time),
            height * (picture->one_by_one ? 1 : pow(dimming, i)), size * pow(shrinking, i)};
    }
}

static void add_mask(struct scene_view *view, const struct subject *subject, double height,
                     double time)
{
    const struct expected_picture *picture = subject->picture;
    const struct bounds *area = &subject->area;
    double square = picture->mask.square;
    double fitting =
        MIN(area->right - area->left, area->bottom - area->top) / (double)SQUARES_IN_VIEW;
    double pitch = fmin(fmax(fitting, MIN_SQUARE_PIXELS), SQUARE_PIXELS) *
                   between(picture, SEED_SIZE, 1, 1.05);
    view->mask_height = height;
    view->mask = (struct mask_view){
        .x = square * (between(picture, SEED_X, 100, 400) + drift(picture, time) / pitch),
        .y = square * (between(picture, SEED_Y, 100, 400) - drift(picture, time) / pitch),
        .square = square,
        .magnification = pitch * picture->sensor->pixel_um / square,
        .rotation = picture->mask.rotation + between(picture, SEED_TURN, -10, 10),
        .orientation = picture->mask.orientation
                           ? picture->mask.orientation
                           : (uint32_t)between(picture, SEED_ORIENTATION, 1, 5),
        .blur = pitch / SQUARE_PIXELS * picture->sensor->pixel_um};
}

static void add_wire(struct scene_view *view, const struct subject *subject, unsigned camera,
                     double height, double time)
{
    const struct expected_picture *picture = subject->picture;
    double width = subject->area.right - subject->area.left;
    view->wire = (struct wire_view){
        subject->area.left + width * between(picture, SEED_X + camera * SEEDS, 0.4, 0.6) +
            drift(picture, time),
        between(picture, SEED_TURN + camera * SEEDS, -0.01, 0.01), fmin(WIRE_PIXELS, width / 4),
        height};
}

static void clear(struct sim_device *device, enum sensor_clock clock, double time)
{
    if (clock == CLOCK_CLEAR)
        device->seen = (struct seen_flashes){0};
}

static void pixels(struct sim_device *device, const struct sensor *read_as, double time,
                   uint8_t *out)
{
    struct scene scene = {.background = UINT8_MAX, .full = UINT8_MAX};
    struct scene_view view = {0};
    struct subject subjects[SCENE_SPOTS];
    size_t count = 0;
    for (const struct expected_picture *each = device->config->pictures; each; each = each->next) {
        scene.background =
            fmin(scene.background, each->background * between(each, SEED_PEAK, 0.9, 1));
        if (is_of_sensor(each, device, read_as) && is_lit(each, &device->seen))
            count = add_subject(subjects, count, each);
    }
    for (const struct subject *each = subjects; each < subjects + count; each++) {
        double height = each->picture->peak - scene.background;
        if (each->picture->kind == PICTURE_SPOTS)
            add_spots(&view, each, flashed_index(each->picture, &device->seen), height, time);
        else if (each->picture->kind == PICTURE_MASK)
            add_mask(&view, each, height, time);
        else
            add_wire(&view, each, !(device->word & CAMERA_FIRST_SENSOR), height, time);
    }
    scene.noise = count ? 0 : DARK_NOISE;
    scene_draw_view(&scene, &view, device, read_as, out);
}

const struct device_model model_stand_in_camera = {.clock = clear, .pixels = pixels};
