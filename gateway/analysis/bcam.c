#include "gateway/analysis/bcam.h"

#include <math.h>
#include <string.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

#define MAX_SURPLUS_BRIGHTNESS 0.75
#define EQUAL_BRIGHTNESS 0.9
#define SPECK_BRIGHTNESS 0.02
#define GLARE_BRIGHTNESS 0.05
#define HALF_UP 1e-9    /* the makers print a half as the digit above */
#define SAME_LIGHT 0.97 /* a correlation */
enum { SPECK_PIXELS = 4, MAX_CANDIDATES = IMAGE_MAX_SPOTS + 1, LABEL_GAP = 7 };

/* The clear spots of one picture, the brightest first. */
struct spot_list {
    const struct image *image;
    struct image_levels levels;
    struct spot spots[MAX_CANDIDATES];
    size_t count;
};

static const struct assessment good = {QUALITY_GOOD, NULL};

static void drop_spot(struct spot_list *seen, size_t index)
{
    memmove(&seen->spots[index], &seen->spots[index + 1],
            (--seen->count - index) * sizeof *seen->spots);
}

/* Radiation leaves a sensor with small clusters of hot pixels. */
static bool is_speck(const struct spot *spot, const struct spot *brightest)
{
    return spot->pixels <= SPECK_PIXELS &&
           spot->brightness < SPECK_BRIGHTNESS * brightest->brightness;
}

/* A threshold that follows the maximum finds "spots" in mere noise too. */
static void find_clear_spots(struct spot_list *seen, const struct bcam_analysis *settings,
                             const struct image *image, const struct image_levels *whole)
{
    *seen = (struct spot_list){.image = image, .levels = image_levels_with(image, whole)};
    seen->count =
        find_spots(image, &settings->threshold, &seen->levels, seen->spots, MAX_CANDIDATES);
    for (size_t i = 0; i < seen->count;) {
        const struct spot *spot = &seen->spots[i];
        if (spot->height < levels_min_contrast(&seen->levels) || spot->peak < settings->min_peak ||
            is_speck(spot, &seen->spots[0]))
            drop_spot(seen, i);
        else
            i++;
    }
}

/* A light that shows while another source is flashed is not this one. */
static void drop_steady_lights(struct spot_list *seen, const struct image *other)
{
    for (size_t i = 0; i < seen->count;) {
        if (image_correlation(seen->image, other, seen->spots[i].position.box) >= SAME_LIGHT)
            drop_spot(seen, i);
        else
            i++;
    }
}

/* Whether the brightest `wanted` spots stand clear of the next, which may be `share` as bright. */
static struct assessment check_count(const struct spot_list *seen, size_t wanted, double share)
{
    const struct spot *surplus = &seen->spots[wanted];
    if (seen->levels.raw_minimum >= seen->image->traits.saturation)
        return (struct assessment){QUALITY_OUT_OF_RANGE, "every pixel is saturated"};
    if (seen->count < wanted)
        return (struct assessment){QUALITY_NO_SIGNAL,
                                   "the picture has fewer spots than expected; check the sources, "
                                   "the line of sight and the flash"};
    if (seen->count > wanted && surplus->brightness >= share * surplus[-1].brightness)
        return (struct assessment){
            QUALITY_NO_SIGNAL, "the picture has more spots than expected, so none can be named; "
                               "narrow the bounds, or subtract the background"};
    return good;
}

/* NULL unless the spot is too bright for the sensor. */
static const char *overexposure_of(const struct spot_list *seen, const struct spot *spot)
{
    const struct image *raw = image_raw(seen->image);
    uint8_t peak = image_maximum(raw, &spot->position.box);
    if (peak >= raw->traits.saturation)
        return "a spot is saturated; it needs a shorter flash, or less light around it";
    if (spot_has_bloomed(raw, &spot->position.box, peak, seen->levels.raw_median))
        return "a spot has filled its pixels and run along their columns; it needs a shorter flash";
    return NULL;
}

/* A spot that is far too bright has rings and reflections that look like spots. */
static const char *glare_on(const struct spot_list *seen, const struct spot *spot)
{
    const char *cause = overexposure_of(seen, spot);
    for (size_t i = 0; i < seen->count && !cause; i++)
        if (spot->brightness < GLARE_BRIGHTNESS * seen->spots[i].brightness)
            cause = overexposure_of(seen, &seen->spots[i]);
    return cause;
}

static struct assessment check_shape(const struct spot_list *seen, const struct spot *spot)
{
    const struct bounds *box = &spot->position.box, *bounds = &seen->image->bounds;
    const char *cause = glare_on(seen, spot);
    if (!cause && (box->left == bounds->left || box->right == bounds->right ||
                   box->top == bounds->top || box->bottom == bounds->bottom))
        cause = "a spot touches the bounds of the analysis";
    return cause ? (struct assessment){QUALITY_OUT_OF_RANGE, cause} : good;
}

static struct assessment check_order(enum spot_order order, const struct spot_list *seen,
                                     size_t index)
{
    for (size_t other = 0; other < seen->count; other++)
        if (other != index && spots_could_swap(order, &seen->spots[index], &seen->spots[other]))
            return (struct assessment){
                QUALITY_NO_SIGNAL, "two spots are too alike in this order to keep their numbers; "
                                   "set another order, such as source"};
    return good;
}

/* `no-signal` means that the spot may be another source's, so it gets no number. */
static void mark_spot(struct findings *findings, const struct spot *spot, size_t index,
                      struct assessment result)
{
    size_t first = findings->marks.count;
    double top = spot->position.box.top, bottom = spot->position.box.bottom + 1;
    findings->spots[findings->spot_count++] = spot->position;
    marks_box(&findings->marks, spot->position.box);
    if (result.quality != QUALITY_NO_SIGNAL)
        marks_label(&findings->marks,
                    (struct image_point){spot->position.column, top > 2 * LABEL_GAP
                                                                    ? top - LABEL_GAP
                                                                    : bottom + LABEL_GAP},
                    "%zu", index + 1);
    if (result.cause)
        marks_set_bad(&findings->marks, first);
}

static size_t first_bearing(const struct bcam_analysis *settings, size_t index)
{
    return (size_t)settings->spots * SPOT_READINGS + index * BEARING_READINGS;
}

static double x_of(const struct sensor_traits *traits, const struct spot *spot)
{
    return spot->position.column * traits->pixel_um + traits->x_offset_um;
}

static double y_of(const struct sensor_traits *traits, const struct spot *spot)
{
    return spot->position.row * traits->pixel_um + traits->y_offset_um;
}

/* Adds a spot's six fields to the line. `spot` is NULL for a missing one. */
static void print_spot(const struct bcam_analysis *settings, const struct spot_list *seen,
                       const struct spot *spot, struct findings *findings)
{
    const struct sensor_traits *traits = &seen->image->traits;
    if (spot)
        findings_print(findings, "%.2f %.2f %u %u %.3f", x_of(traits, spot) + HALF_UP,
                       y_of(traits, spot) + HALF_UP, spot->pixels, spot->peak,
                       spot->shift * traits->pixel_um);
    else
        findings_print(findings, "-1 -1 0 0 0");
    findings_print(findings, "%d", threshold_counts(&settings->threshold, &seen->levels).level);
}

static void report_position(const struct bcam_analysis *settings,
                            const struct sensor_traits *traits, const struct spot *spot,
                            size_t index, struct findings *findings)
{
    double x = x_of(traits, spot), y = y_of(traits, spot);
    findings_set(findings, index * SPOT_READINGS + SPOT_X, x);
    findings_set(findings, index * SPOT_READINGS + SPOT_Y, y);
    findings_set(findings, index * SPOT_READINGS + SPOT_PEAK, spot->peak);
    if (settings->calibration.code == SENSOR_CODE_NONE)
        return;
    struct bearing bearing = bearing_of(&settings->calibration, x, y);
    findings_set(findings, first_bearing(settings, index) + BEARING_X, bearing.x);
    findings_set(findings, first_bearing(settings, index) + BEARING_Y, bearing.y);
}

/* Gives spot number `index` its readings. `spot` is NULL if nothing was seen of it. */
static void report(const struct bcam_analysis *settings, const struct spot_list *seen,
                   const struct spot *spot, size_t index, struct assessment result,
                   struct findings *findings)
{
    if (spot)
        mark_spot(findings, spot, index, result);
    if (spot && !result.cause) {
        report_position(settings, &seen->image->traits, spot, index, findings);
    } else {
        findings_set_bad(findings, index * SPOT_READINGS, SPOT_READINGS, result.quality,
                         result.cause);
        findings_set_bad(findings, first_bearing(settings, index), BEARING_READINGS, result.quality,
                         result.cause);
    }
}

/* With fewer spots than sources we take the brightest, unless they are so alike that noise would
 * decide.
 *
 * With too few spots, none can be named, so no channel is good. But the line keeps them, first and
 * in order as the makers write it, since its missing spots tell its reader as much. */
static void analyse_together(const struct bcam_analysis *settings, const struct image *image,
                             const struct image_levels *whole, struct findings *findings)
{
    struct spot_list seen;
    find_clear_spots(&seen, settings, image, whole);
    struct assessment number = check_count(
        &seen, settings->spots,
        settings->spots < settings->sources ? EQUAL_BRIGHTNESS : MAX_SURPLUS_BRIGHTNESS);
    bool too_few = number.quality == QUALITY_NO_SIGNAL && seen.count < settings->spots;
    seen.count = MIN(seen.count, settings->spots);
    sort_spots(settings->order, seen.spots, seen.count);
    for (size_t i = 0; i < settings->spots; i++) {
        const struct spot *spot = i < seen.count ? &seen.spots[i] : NULL;
        struct assessment result = too_few ? good : number;
        if (spot && !result.cause)
            result = check_shape(&seen, spot);
        if (spot && !result.cause)
            result = check_order(settings->order, &seen, i);
        report(settings, &seen, spot, i, too_few ? number : result, findings);
        print_spot(settings, &seen, result.cause ? NULL : spot, findings);
    }
}

static void analyse_source(const struct bcam_analysis *settings, const struct image *image,
                           size_t index, const struct image_levels *whole,
                           struct findings *findings)
{
    struct spot_list seen;
    find_clear_spots(&seen, settings, image->parts[index], whole);
    for (size_t other = 0; other < image->part_count; other++)
        if (other != index)
            drop_steady_lights(&seen, image->parts[other]);
    const struct spot *spot = seen.count ? &seen.spots[0] : NULL;
    struct assessment result = check_count(&seen, 1, MAX_SURPLUS_BRIGHTNESS);
    if (spot && !result.cause)
        result = check_shape(&seen, spot);
    report(settings, &seen, spot, index, result, findings);
    print_spot(settings, &seen, result.cause ? NULL : spot, findings);
}

void analyse_bcam(const struct bcam_analysis *settings, const struct image *image,
                  const struct image_levels *whole, struct findings *findings)
{
    if (settings->order != ORDER_SOURCE || settings->spots == 1)
        analyse_together(settings, image, whole, findings);
    else if (image->part_count != settings->spots)
        findings_fail(findings, QUALITY_NO_SIGNAL,
                      "order = source needs a picture for each source, which this file lacks; "
                      "name one source, or another order");
    else
        for (size_t i = 0; i < settings->spots; i++)
            analyse_source(settings, image, i, whole, findings);
}
