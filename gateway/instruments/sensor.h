/* Driving an image sensor, and the keys that the camera and the BCAM share. */
#pragma once

#include "gateway/instruments/instrument.h"

/* The start of their settings. */
struct sensor_settings {
    unsigned sensor; /* in `sensors` */
    uint32_t element;
    struct integer_list given_bounds;
    struct bounds bounds; /* set by sensor_describe */
};

#define SENSOR_KEYS                                                                              \
    {KEY(struct sensor_settings, sensor, key_choice), .choices = sensor_names,                   \
     .fallback = "TC255", .doc = "The image sensor"},                                            \
        {KEY(struct sensor_settings, element, key_integer), .fallback = "2", .min = 1, .max = 2, \
         .doc = "Which sensor of a head with two"},                                              \
    {                                                                                            \
        NAMED_KEY("bounds", struct sensor_settings, given_bounds, key_integers),                 \
            .max = 1000,                                                                         \
            .doc = "Left, top, right and bottom of the analysis, in pixels and included. By "    \
                   "default the sensor's usable area"                                            \
    }

void sensor_describe(struct description *description, struct bounds usual);

void sensor_select(struct step *step);

/* Wakes the camera, and reads its loop count: one byte. */
void sensor_wake(struct step *step);
void sensor_clear(struct step *step);

/* Ends the exposure, stores the frame at address 0, and reads the loop count again: one byte. */
void sensor_read(struct step *step);

/* An empty picture of the sensor's size. */
struct image *sensor_image(const struct sensor_settings *settings);
