/* Driving an image sensor, and the keys of every instrument that has one. */
#pragma once

#include "gateway/lwdaq/instruments/guard.h"

/* The start of their settings. */
struct sensor_settings {
    unsigned sensor; /* in `sensors` */
    uint32_t element, saturation;
    enum image_saving save_images;
    double pixel; /* 0: the sensor's own */
    struct integer_list given_bounds;
    struct bounds bounds; /* set by sensor_describe */
};

// clang-format off
#define SENSOR_KEYS \
    {KEY(struct sensor_settings, sensor, key_choice), .choices = sensor_names, \
     .fallback = "TC255", .doc = "The image sensor"}, \
    {KEY(struct sensor_settings, element, key_integer), .fallback = "2", .min = 1, .max = 2, \
     .doc = "Which sensor of a head with two"}, \
    PICTURE_KEYS

#define PICTURE_KEYS \
    {NAMED_KEY("bounds", struct sensor_settings, given_bounds, key_integers), .max = 10000, \
     .doc = "Left, top, right and bottom of the analysis, in pixels and included. By default " \
            "the sensor's usable area"}, \
    {KEY(struct sensor_settings, pixel, key_real), .min = 0.1, .max = 1000, \
     .doc = "The size of a pixel, in um. By default the sensor's"}, \
    {KEY(struct sensor_settings, saturation, key_integer), .fallback = "255", .min = 20, \
     .max = 255, .doc = "The count at which this sensor is full"}, \
    {KEY(struct sensor_settings, save_images, key_choice), CHOICES("never", "failed", "always"), \
     .fallback = "never", .doc = "Which pictures to keep in the gateway's `image_dir`"}
// clang-format on

static inline const struct sensor *sensor_of(const struct sensor_settings *settings)
{
    return &sensors[settings->sensor];
}

/* `frames` of the sensor, one above the other, make a picture. */
void sensor_describe(struct instrument_description *description, struct bounds usual,
                     unsigned frames);

void sensor_select(struct step *step);

/* Wakes the camera, and reads its loop count. The makers' sequence only waits `makers_waking`. */
void sensor_wake(struct step *step, nanos makers_waking);
void sensor_clear(struct step *step);

/* Ends the exposure, stores the frame at address 0, and reads the loop count again. */
void sensor_read(struct step *step);

/* The three parts of that. */
void sensor_transfer(struct step *step);
void sensor_store(struct step *step, uint32_t address);
void sensor_recheck(struct step *step);

/* Takes the loop counts of a waking and a reading from `*bytes`. Returns whether they show a
 * camera that had power at both times. */
bool sensor_camera_answered(struct step *step, const uint8_t **bytes);

/* A powered sensor gives even its dark pixels some counts. True if the picture has such rows, and
 * also rows of zeros that lie at either end or took 75 ms to read. */
bool readout_lost_power(const struct sensor *sensor, const uint8_t *pixels);

struct sensor_traits sensor_traits(const struct sensor_settings *settings);

/* An empty picture of the instrument's size. */
struct image *sensor_image(const struct step *step);

/* Ends the measurement with these findings. It takes over the caller's reference to the image,
 * which may be NULL. */
enum step_status sensor_report(struct step *step, struct image *image, struct findings *findings);
