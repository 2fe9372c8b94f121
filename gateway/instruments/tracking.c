#include "gateway/instruments/tracking.h"

#include <stdlib.h>

#include "proto/bytes.h"

enum { WHOLE_PICTURE_EVERY = 20, BAND_MARGIN = 3 };

void tracking_begin(struct tracking *tracking)
{
    if (++tracking->since_whole >= WHOLE_PICTURE_EVERY)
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

void tracking_follow(struct tracking *tracking, const struct image *image,
                     const struct levels *levels, const struct findings *findings)
{
    struct band bands[IMAGE_MAX_SPOTS];
    bool holds_maximum = false;
    for (size_t i = 0; i < findings->spot_count; i++) {
        const struct bounds *box = &findings->spots[i].box;
        bands[i] = (struct band){(uint16_t)MAX(box->top - BAND_MARGIN, 0),
                                 (uint16_t)MIN(box->bottom + BAND_MARGIN, image->rows - 1)};
        holds_maximum |= image_maximum(image, box) == levels->maximum;
    }
    /* Something brighter outside the bands sets the threshold, and the bands would not show it. */
    if (!holds_maximum)
        return;
    *tracking = (struct tracking){.levels = *levels};
    qsort(bands, findings->spot_count, sizeof *bands, by_top);
    for (size_t i = 0; i < findings->spot_count; i++)
        add_band(tracking, bands[i]);
}

struct levels tracking_levels(const struct tracking *tracking, const struct image *image)
{
    struct levels seen = image_levels(image), levels = tracking->levels;
    levels.maximum = seen.maximum;
    levels.peak = seen.peak;
    return tracking->band_count ? levels : seen;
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
