/* The camera of a stand-in head. It shows what the instrument that flashed those sources expects,
 * well exposed however long the flash was. */
#include <math.h>

#include "gateway/lwdaq/simulator/cameras/scene.h"
#include "gateway/lwdaq/simulator/stand_in.h"
#include "proto/bytes.h"
#include "proto/names.h"
#include "proto/rasnik_mask.h"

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
#define ORIENTATIONS 4
#define WIRE_PIXELS 12.0
#define DRIFT_SHARE 0.1   /* of the room that a position has, at most */
#define SPOT_DISTANCE 7.0 /* standard deviations, which keep two spots apart */
#define MIN_SPOT_SIZE 0.7

/* Which of a picture's seeded numbers. */
enum { SEED_X, SEED_Y, SEED_SIZE, SEED_TURN, SEED_ORIENTATION, SEED_PEAK, SEED_PHASE, SEEDS };

struct interval {
    double low, high;
};

/* One picture, and the part of the sensor in which all who share it will find it. */
struct subject {
    const struct expected_picture *picture;
    struct bounds area;
    bool is_narrowed; /* to `allowed`, by their tables and limits */
    struct interval allowed[MAX_EXPECTED_POSITIONS];
};

/* What they have in common; or `first`, if that is nothing. */
static struct interval overlap(struct interval first, struct interval second)
{
    struct interval both = {fmax(first.low, second.low), fmin(first.high, second.high)};
    return both.low < both.high ? both : first;
}

static double along(struct interval interval, double share)
{
    return interval.low + share * (interval.high - interval.low);
}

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

/* At that share of the interval, with as much of the drift as there is room for. */
static double place(struct interval interval, double share, double moved, double max_drift)
{
    return along(interval, share) +
           moved * fmin(DRIFT_SHARE * (interval.high - interval.low) / max_drift, 1);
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

static void narrow(struct subject *subject, const struct expected_picture *picture)
{
    if (!picture->positions || picture->kind != subject->picture->kind)
        return;
    subject->is_narrowed = true;
    for (uint32_t i = 0; i < picture->position_count; i++) {
        const struct expected_position *own = &picture->positions[i];
        subject->allowed[i] = overlap(subject->allowed[i], (struct interval){own->low, own->high});
    }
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
        narrow(each, picture);
        return count;
    }
    if (count == SCENE_SPOTS)
        return count;
    subjects[count] = (struct subject){.picture = picture, .area = own};
    for (size_t i = 0; i < MAX_EXPECTED_POSITIONS; i++)
        subjects[count].allowed[i] = (struct interval){-INFINITY, INFINITY};
    narrow(&subjects[count], picture);
    return count + 1;
}

/* The room that each spot has along one axis. If their numbers follow that axis, no spot's room
 * begins or ends before that of the spot before it. */
static void find_room(const struct subject *subject, unsigned axis, struct interval whole,
                      struct interval room[SCENE_SPOTS])
{
    size_t count = subject->picture->spots.count;
    for (size_t i = 0; i < count; i++)
        room[i] = overlap(whole, subject->allowed[2 * i + (axis == AXIS_Y)]);
    if (subject->picture->spots.numbered_along != axis)
        return;
    for (size_t i = 1; i < count; i++) {
        size_t back = count - 1 - i;
        room[i] = overlap(room[i], (struct interval){room[i - 1].low, INFINITY});
        room[back] = overlap(room[back], (struct interval){-INFINITY, room[back + 1].high});
    }
}

/* Spots that have been moved close together get smaller. */
static void keep_apart(struct spot_view *spots, size_t count)
{
    double scale = 1;
    for (size_t i = 0; i < count; i++)
        for (size_t k = 0; k < i; k++) {
            double distance = hypot(spots[i].column - spots[k].column, spots[i].row - spots[k].row);
            scale = fmin(scale, distance / SPOT_DISTANCE / spots[k].sigma);
        }
    for (size_t i = 0; i < count; i++)
        spots[i].sigma *= fmax(scale, fmin(MIN_SPOT_SIZE / spots[count - 1].sigma, 1));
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
    double left = subject->area.left + 0.5, top = subject->area.top + 0.5;
    struct interval columns[SCENE_SPOTS], rows[SCENE_SPOTS];
    find_room(subject, AXIS_X, (struct interval){left + margin, left + width - margin}, columns);
    find_room(subject, AXIS_Y, (struct interval){top + margin, top + depth - margin}, rows);
    size_t first = view->spot_count;
    for (unsigned i = 0; i < picture->spots.count && view->spot_count < SCENE_SPOTS; i++) {
        if (picture->one_by_one && i != only)
            continue;
        double play = count > 4 ? 0.05 : 0.25;
        double across = (i + between(picture, SEED_X + i * SEEDS, 0.5 - play, 0.5 + play)) / count;
        double down = (i + between(picture, SEED_Y + i * SEEDS, 0.5 - play, 0.5 + play)) / count;
        view->spots[view->spot_count++] = (struct spot_view){
            place(columns[i], across, drift(picture, time), DRIFT_PIXELS * count),
            place(rows[i], down, -drift(picture, time), DRIFT_PIXELS * count),
            height * (picture->one_by_one ? 1 : pow(dimming, i)), size * pow(shrinking, i)};
    }
    if (subject->is_narrowed)
        keep_apart(view->spots + first, view->spot_count - first);
}

/* Shifts the mask so that the point that is read lies where it is allowed to. False if the sensor's
 * middle then sees a place beyond the mask's end. */
static bool shift_mask(struct mask_view *mask, const struct subject *subject, double pitch,
                       double time)
{
    const struct expected_picture *picture = subject->picture;
    double um = mask->square / pitch; /* on the mask, for a pixel */
    double right = picture->mask.right * um, down = picture->mask.down * um;
    double cosine = cos(mask->rotation / 1000), sine = sin(mask->rotation / 1000);
    mask->x = place(subject->allowed[0], between(picture, SEED_X, 0.25, 0.75),
                    drift(picture, time) * um, DRIFT_PIXELS * um) -
              mask_x_direction(mask->orientation) * (right * cosine - down * sine);
    mask->y = place(subject->allowed[1], between(picture, SEED_Y, 0.25, 0.75),
                    -drift(picture, time) * um, DRIFT_PIXELS * um) -
              mask_y_direction(mask->orientation) * (right * sine + down * cosine);
    return fmin(mask->x, mask->y) > 0 && fmax(mask->x, mask->y) < MASK_SQUARES * mask->square;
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
    if (!subject->is_narrowed)
        return;
    int others = picture->mask.orientation ? 0 : ORIENTATIONS - 1;
    while (!shift_mask(&view->mask, subject, pitch, time) && others-- > 0)
        view->mask.orientation = view->mask.orientation % ORIENTATIONS + 1;
}

/* Moves the wire's edges to where they are allowed to be. It keeps its width if it can. */
static void shift_wire(struct wire_view *wire, const struct subject *subject, size_t camera,
                       double time)
{
    const struct expected_picture *picture = subject->picture;
    struct interval whole = {subject->area.left + wire->width, subject->area.right - wire->width};
    struct interval left = overlap(whole, subject->allowed[2 * camera]);
    struct interval right = overlap(whole, subject->allowed[2 * camera + 1]);
    left = overlap(left, (struct interval){right.low - wire->width, right.high - wire->width});
    right = overlap(right, (struct interval){left.low + wire->width, left.high + wire->width});
    double share = between(picture, SEED_X + (unsigned)camera * SEEDS, 0.4, 0.6);
    double from = place(left, share, drift(picture, time), DRIFT_PIXELS);
    double to = place(right, share, drift(picture, time), DRIFT_PIXELS);
    if (from < to) {
        wire->column = (from + to) / 2;
        wire->width = to - from;
    }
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
    if (subject->is_narrowed)
        shift_wire(&view->wire, subject, camera, time);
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
