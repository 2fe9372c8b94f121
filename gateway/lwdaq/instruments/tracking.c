#include "gateway/lwdaq/instruments/tracking.h"

#include <stdlib.h>

#include "proto/bytes.h"

/* A whole picture takes as long as four tracked ones, so it waits for both of these. */
enum { READINGS_BETWEEN_WHOLE = 20 };
#define TIME_BETWEEN_WHOLE (10 * SECOND)

enum { BAND_MARGIN = 2 };

void tracking_begin(struct tracking *tracking, nanos now)
{
    if (++tracking->since_whole >= READINGS_BETWEEN_WHOLE &&
        now - tracking->whole_at >= TIME_BETWEEN_WHOLE)
        tracking_stop(tracking);
}

void tracking_stop(struct tracking *tracking)
{
    tracking->band_count = 0;
}

static int by_top(const void *a, const void *b)
{
    return ((const struct band *)a)->top - ((const struct band *)b)->top;
}

static void add_band(struct tracking *tracking, struct band band)
{
    struct band *last = tracking->band_count ? &tracking->bands[tracking->band_count - 1] : NULL;
    if (last && band.top <= last->bottom + 1)
        last->bottom = MAX(last->bottom, band.bottom);
    else
        tracking->bands[tracking->band_count++] = band;
}

/* Something brighter outside the bands would set the threshold, and they would not show it. */
static bool spots_set_threshold(const struct image *image, const struct findings *findings)
{
    for (size_t part = 0; part < MAX(image->part_count, 1); part++) {
        const struct image *picture = image_part(image, part);
        uint8_t brightest = 0;
        for (size_t i = 0; i < findings->spot_count; i++)
            brightest = MAX(brightest, image_maximum(picture, &findings->spots[i].box));
        if (brightest < image_maximum(picture, &picture->bounds))
            return false;
    }
    return true;
}

void tracking_centre(struct tracking *tracking, const struct image *image,
                     const struct findings *findings)
{
    struct band bands[IMAGE_MAX_SPOTS];
    for (size_t i = 0; i < findings->spot_count; i++) {
        const struct bounds *box = &findings->spots[i].box;
        bands[i] = (struct band){(uint16_t)MAX(box->top - BAND_MARGIN, 0),
                                 (uint16_t)MIN(box->bottom + BAND_MARGIN, image->rows - 1)};
    }
    qsort(bands, findings->spot_count, sizeof *bands, by_top);
    tracking->band_count = 0;
    for (size_t i = 0; i < findings->spot_count; i++)
        add_band(tracking, bands[i]);
}

void tracking_follow(struct tracking *tracking, const struct image *image,
                     const struct findings *findings, nanos now)
{
    if (!spots_set_threshold(image, findings))
        return;
    *tracking = (struct tracking){.whole_at = now, .levels = image_levels(image_part(image, 0))};
    tracking_centre(tracking, image, findings);
}

const struct levels *tracking_levels(const struct tracking *tracking)
{
    return tracking->band_count ? &tracking->levels : NULL;
}

bool tracking_holds(const struct tracking *tracking, const struct findings *findings)
{
    size_t inside = 0;
    for (size_t i = 0; i < findings->spot_count; i++) {
        const struct bounds *box = &findings->spots[i].box;
        for (size_t band = 0; band < tracking->band_count; band++)
            inside +=
                box->top > tracking->bands[band].top && box->bottom < tracking->bands[band].bottom;
    }
    return inside == findings->spot_count;
}
