#include "gateway/analysis/bcam.h"

#include <math.h>
#include <string.h>

#include "gateway/analysis/defects.h"
#include "proto/bytes.h"

#define RIVAL_BRIGHTNESS 0.75
#define EQUAL_BRIGHTNESS 0.9
#define SPECK_BRIGHTNESS 0.02
#define GLARE_BRIGHTNESS 0.05
#define HALF_UP 1e-9    /* the makers print a half as the digit above */
#define SAME_LIGHT 0.97 /* a correlation */
enum { SPECK_PIXELS = 4, MAX_CANDIDATES = IMAGE_MAX_SPOTS + 1, LABEL_GAP = 7 };

/* The clear spots of one picture, the brightest first. */
struct sighting {
    const struct image *image;
    struct levels levels;
    struct spot spots[MAX_CANDIDATES];
    size_t count;
};

static const struct trust trusted = {QUALITY_GOOD, NULL};

static void drop_spot(struct sighting *sighting, size_t index)
{
    memmove(&sighting->spots[index], &sighting->spots[index + 1],
            (--sighting->count - index) * sizeof *sighting->spots);
}

/* Radiation leaves a sensor with small clusters of hot pixels. */
static bool is_speck(const struct spot *spot, const struct spot *brightest)
{
    return spot->pixels <= SPECK_PIXELS &&
           spot->brightness < SPECK_BRIGHTNESS * brightest->brightness;
}

/* A threshold that follows the maximum finds "spots" in mere noise too. */
static void sight(struct sighting *sighting, const struct bcam_analysis *settings,
                  const struct image *image, const struct levels *whole)
{
    *sighting = (struct sighting){.image = image, .levels = image_levels_with(image, whole)};
    sighting->count =
        find_spots(image, &settings->threshold, &sighting->levels, sighting->spots, MAX_CANDIDATES);
    for (size_t i = 0; i < sighting->count;) {
        const struct spot *spot = &sighting->spots[i];
        if (spot->height < levels_least_contrast(&sighting->levels) ||
            spot->peak < settings->min_peak || is_speck(spot, &sighting->spots[0]))
            drop_spot(sighting, i);
        else
            i++;
    }
}

/* A light that shows while another source is flashed is not this one. */
static void drop_steady_lights(struct sighting *sighting, const struct image *other)
{
    for (size_t i = 0; i < sighting->count;) {
        if (image_correlation(sighting->image, other, sighting->spots[i].place.box) >= SAME_LIGHT)
            drop_spot(sighting, i);
        else
            i++;
    }
}

/* Whether the brightest `wanted` spots stand clear of the next, which may be `share` as bright. */
static struct trust judge_number(const struct sighting *sighting, size_t wanted, double share)
{
    const struct spot *surplus = &sighting->spots[wanted];
    if (sighting->levels.raw_minimum >= sighting->image->traits.saturation)
        return (struct trust){QUALITY_OUT_OF_RANGE, "every pixel is saturated"};
    if (sighting->count < wanted)
        return (struct trust){QUALITY_NO_SIGNAL,
                              "the picture has fewer spots than expected; check the sources, "
                              "the line of sight and the flash"};
    if (sighting->count > wanted && surplus->brightness >= share * surplus[-1].brightness)
        return (struct trust){QUALITY_NO_SIGNAL,
                              "the picture has more spots than expected, so none can be named; "
                              "narrow the bounds, or subtract the background"};
    return trusted;
}

/* NULL unless the spot is too bright for the sensor. */
static const char *overexposure_of(const struct sighting *sighting, const struct spot *spot)
{
    const struct image *raw = image_raw(sighting->image);
    uint8_t peak = image_maximum(raw, &spot->place.box);
    if (peak >= raw->traits.saturation)
        return "a spot is saturated; it needs a shorter flash, or less light around it";
    if (has_bloomed(raw, &spot->place.box, peak, sighting->levels.raw_median))
        return "a spot has filled its pixels and run along their columns; it needs a shorter flash";
    return NULL;
}

/* A spot that is far too bright has rings and reflections that look like spots. */
static const char *glare_on(const struct sighting *sighting, const struct spot *spot)
{
    const char *cause = overexposure_of(sighting, spot);
    for (size_t i = 0; i < sighting->count && !cause; i++)
        if (spot->brightness < GLARE_BRIGHTNESS * sighting->spots[i].brightness)
            cause = overexposure_of(sighting, &sighting->spots[i]);
    return cause;
}

static struct trust judge_shape(const struct sighting *sighting, const struct spot *spot)
{
    const struct bounds *box = &spot->place.box, *bounds = &sighting->image->bounds;
    const char *cause = glare_on(sighting, spot);
    if (!cause && (box->left == bounds->left || box->right == bounds->right ||
                   box->top == bounds->top || box->bottom == bounds->bottom))
        cause = "a spot touches the bounds of the analysis";
    return cause ? (struct trust){QUALITY_OUT_OF_RANGE, cause} : trusted;
}

static struct trust judge_name(enum spot_order order, const struct sighting *sighting, size_t index)
{
    for (size_t other = 0; other < sighting->count; other++)
        if (other != index &&
            spots_could_swap(order, &sighting->spots[index], &sighting->spots[other]))
            return (struct trust){QUALITY_NO_SIGNAL,
                                  "two spots are too alike in this order to keep their numbers; "
                                  "set another order, such as source"};
    return trusted;
}

/* `no-signal` means that the spot may be another source's, so it gets no number. */
static void mark_spot(struct findings *findings, const struct spot *spot, size_t index,
                      struct trust trust)
{
    size_t first = findings->marks.count;
    double top = spot->place.box.top, bottom = spot->place.box.bottom + 1;
    findings->spots[findings->spot_count++] = spot->place;
    marks_box(&findings->marks, spot->place.box);
    if (trust.quality != QUALITY_NO_SIGNAL)
        marks_label(&findings->marks,
                    (struct point){spot->place.column,
                                   top > 2 * LABEL_GAP ? top - LABEL_GAP : bottom + LABEL_GAP},
                    "%zu", index + 1);
    if (trust.cause)
        marks_refuse(&findings->marks, first);
}

static size_t first_bearing(const struct bcam_analysis *settings, size_t index)
{
    return (size_t)settings->spots * SPOT_READINGS + index * BEARING_READINGS;
}

static void report_position(const struct bcam_analysis *settings,
                            const struct sensor_traits *traits, const struct spot *spot,
                            size_t index, struct findings *findings)
{
    double x = spot->place.column * traits->pixel_um + traits->x_offset_um;
    double y = spot->place.row * traits->pixel_um + traits->y_offset_um;
    findings_set(findings, index * SPOT_READINGS + SPOT_X, x);
    findings_set(findings, index * SPOT_READINGS + SPOT_Y, y);
    findings_set(findings, index * SPOT_READINGS + SPOT_PEAK, spot->peak);
    findings_print(findings, "%.2f %.2f %u %u %.3f", x + HALF_UP, y + HALF_UP, spot->pixels,
                   spot->peak, spot->shift * traits->pixel_um);
    if (settings->calibration.code == CODE_NONE)
        return;
    struct bearing bearing = bearing_of(&settings->calibration, x, y);
    findings_set(findings, first_bearing(settings, index) + BEARING_X, bearing.x);
    findings_set(findings, first_bearing(settings, index) + BEARING_Y, bearing.y);
}

/* Gives spot number `index` its readings. `spot` is NULL if nothing was seen of it. */
static void report(const struct bcam_analysis *settings, const struct sighting *sighting,
                   const struct spot *spot, size_t index, struct trust trust,
                   struct findings *findings)
{
    if (spot)
        mark_spot(findings, spot, index, trust);
    if (spot && !trust.cause) {
        report_position(settings, &sighting->image->traits, spot, index, findings);
    } else {
        findings_set_bad(findings, index * SPOT_READINGS, SPOT_READINGS, trust.quality,
                         trust.cause);
        findings_set_bad(findings, first_bearing(settings, index), BEARING_READINGS, trust.quality,
                         trust.cause);
        findings_print(findings, "-1 -1 0 0 0");
    }
    findings_print(findings, "%d", threshold_counts(&settings->threshold, &sighting->levels).level);
}

/* With fewer spots than sources we take the brightest, unless they are so alike that noise would
 * decide. */
static void analyse_together(const struct bcam_analysis *settings, const struct image *image,
                             const struct levels *whole, struct findings *findings)
{
    struct sighting sighting;
    sight(&sighting, settings, image, whole);
    struct trust number =
        judge_number(&sighting, settings->spots,
                     settings->spots < settings->sources ? EQUAL_BRIGHTNESS : RIVAL_BRIGHTNESS);
    sighting.count = MIN(sighting.count, settings->spots);
    sort_spots(settings->order, sighting.spots, sighting.count);
    for (size_t i = 0; i < settings->spots; i++) {
        const struct spot *spot = i < sighting.count ? &sighting.spots[i] : NULL;
        struct trust trust = number;
        if (spot && !trust.cause)
            trust = judge_shape(&sighting, spot);
        if (spot && !trust.cause)
            trust = judge_name(settings->order, &sighting, i);
        report(settings, &sighting, spot, i, trust, findings);
    }
}

static void analyse_source(const struct bcam_analysis *settings, const struct image *image,
                           size_t index, const struct levels *whole, struct findings *findings)
{
    struct sighting sighting;
    sight(&sighting, settings, image->parts[index], whole);
    for (size_t other = 0; other < image->part_count; other++)
        if (other != index)
            drop_steady_lights(&sighting, image->parts[other]);
    const struct spot *spot = sighting.count ? &sighting.spots[0] : NULL;
    struct trust trust = judge_number(&sighting, 1, RIVAL_BRIGHTNESS);
    if (spot && !trust.cause)
        trust = judge_shape(&sighting, spot);
    report(settings, &sighting, spot, index, trust, findings);
}

void analyse_bcam(const struct bcam_analysis *settings, const struct image *image,
                  const struct levels *whole, struct findings *findings)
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
