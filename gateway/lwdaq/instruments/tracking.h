/* Following a BCAM's spots, so that only the rows around them need be fetched. */
#pragma once

#include "gateway/lwdaq/instruments/exposure.h"

/* Zeroed, it asks for a whole picture. */
struct tracking {
    struct band bands[IMAGE_MAX_SPOTS];
    size_t band_count;
    unsigned since_whole;
    nanos whole_at;
    struct levels levels; /* of the last whole picture */
};

/* Starts a reading. Now and then it needs a whole picture, for the background. */
void tracking_begin(struct tracking *tracking, nanos now);
void tracking_stop(struct tracking *tracking);

/* Chooses the bands from a whole picture and its spots. */
void tracking_follow(struct tracking *tracking, const struct image *image,
                     const struct findings *findings, nanos now);

/* Moves the bands to where a tracked picture has its spots. */
void tracking_centre(struct tracking *tracking, const struct image *image,
                     const struct findings *findings);

/* Those of the last whole picture, or NULL if this one is whole. */
const struct levels *tracking_levels(const struct tracking *tracking);

/* Whether every spot is clear of the edges of its band. */
bool tracking_holds(const struct tracking *tracking, const struct findings *findings);
