#include "gateway/analysis/bcam.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/spots.h"
#include "proto/bytes.h"

#define RIVAL_BRIGHTNESS 0.75
#define EQUAL_BRIGHTNESS 0.9
#define SPECK_BRIGHTNESS 0.02
enum { SPECK_PIXELS = 4 };

/* Radiation leaves a sensor with small clusters of hot pixels. */
static bool is_speck(const struct spot *spot, const struct spot *brightest)
{
    return spot->pixels <= SPECK_PIXELS &&
           spot->brightness < SPECK_BRIGHTNESS * brightest->brightness;
}

/* A threshold that follows the maximum finds "spots" in mere noise too. */
static size_t keep_clear_spots(const struct bcam_analysis *settings, const struct levels *levels,
                               struct spot *spots, size_t count)
{
    double least = fmax(levels->median + levels_least_contrast(levels), settings->min_peak);
    size_t kept = 0;
    for (size_t i = 0; i < count; i++)
        if (spots[i].peak >= least && !(kept && is_speck(&spots[i], &spots[0])))
            spots[kept++] = spots[i];
    return kept;
}

/* Who asks for fewer spots than there are sources wants the brightest, unless noise would pick. */
static bool has_rival(const struct bcam_analysis *settings, const struct spot *spots, size_t count)
{
    const struct spot *surplus = &spots[settings->spots];
    double share = settings->spots < settings->sources ? EQUAL_BRIGHTNESS : RIVAL_BRIGHTNESS;
    return count > settings->spots && surplus->brightness >= share * surplus[-1].brightness;
}

static const char *fault_of(const struct image *raw, const struct bounds *box)
{
    for (size_t row = box->top; row <= box->bottom; row++)
        for (size_t column = box->left; column <= box->right; column++)
            if (image_row(raw, row)[column] >= raw->traits.saturation)
                return "a spot is saturated; it needs a shorter flash, or less light around it";
    if (box->left == raw->bounds.left || box->right == raw->bounds.right ||
        box->top == raw->bounds.top || box->bottom == raw->bounds.bottom)
        return "a spot touches the bounds of the analysis";
    return NULL;
}

static int by_column(const void *a, const void *b)
{
    double left = ((const struct spot *)a)->place.column,
           right = ((const struct spot *)b)->place.column;
    return (left > right) - (left < right);
}

static void report_spot(const struct image *image, const struct spot *spot, size_t index,
                        struct findings *findings)
{
    const struct sensor_traits *traits = &image->traits;
    const char *fault = fault_of(image_raw(image), &spot->place.box);
    size_t first = index * SPOT_READINGS;
    findings->spots[findings->spot_count++] = spot->place;
    marks_box(&findings->marks, spot->place.box);
    findings_set(findings, first + SPOT_X,
                 spot->place.column * traits->pixel_um + traits->x_offset_um);
    findings_set(findings, first + SPOT_Y,
                 spot->place.row * traits->pixel_um + traits->y_offset_um);
    findings_set(findings, first + SPOT_PEAK, spot->peak);
    if (fault)
        findings_set_bad(findings, first, SPOT_READINGS, QUALITY_OUT_OF_RANGE, fault);
}

void analyse_bcam_at_levels(const struct bcam_analysis *settings, const struct image *image,
                            const struct levels *levels, struct findings *findings)
{
    struct spot spots[IMAGE_MAX_SPOTS + 1];
    size_t count = find_spots(image, &settings->threshold, levels, spots, settings->spots + 1);
    count = keep_clear_spots(settings, levels, spots, count);
    bool ambiguous = has_rival(settings, spots, count);
    count = MIN(count, settings->spots);
    qsort(spots, count, sizeof *spots, by_column);
    for (size_t i = 0; i < count; i++)
        report_spot(image, &spots[i], i, findings);
    if (count < settings->spots &&
        image_levels(image_raw(image)).minimum >= image->traits.saturation)
        findings_fail(findings, QUALITY_OUT_OF_RANGE, "every pixel is saturated");
    else if (count < settings->spots)
        findings_fail(findings, QUALITY_NO_SIGNAL,
                      "the picture has fewer spots than expected; check the sources, the line of "
                      "sight and the flash");
    else if (ambiguous)
        findings_fail(findings, QUALITY_NO_SIGNAL,
                      "the picture has more spots than expected, so none can be named; narrow the "
                      "bounds, or subtract the background");
}

void analyse_bcam(const struct bcam_analysis *settings, const struct image *image,
                  struct findings *findings)
{
    struct levels levels = image_levels(image);
    analyse_bcam_at_levels(settings, image, &levels, findings);
}
