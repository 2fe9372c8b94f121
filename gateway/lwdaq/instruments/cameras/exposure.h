/* Pictures of flashed light sources, as a BCAM and a Rasnik take them. */
#pragma once

#include "gateway/lwdaq/instruments/cameras/light_sources.h"
#include "gateway/lwdaq/instruments/cameras/sensor.h"
#include "proto/heads.h"

/* The start of such an instrument's settings. */
struct exposure_settings {
    struct sensor_settings camera;
    struct light_source_settings sources;
    struct flash_settings flash;
    bool subtract_background;
};

/* The arguments are the defaults of source_type, source_elements, flash and flash_max. */
// clang-format off
#define EXPOSURE_KEYS(usual_type, usual_elements, usual_flash, usual_flash_max) \
    SENSOR_KEYS, \
    {NAMED_KEY("source_driver", struct exposure_settings, sources.driver, key_text), \
     .doc = "By default the camera's"}, \
    {NAMED_KEY("source_socket", struct exposure_settings, sources.socket, key_integer), .min = 1, \
     .max = SOCKET_COUNT, .doc = "Without it, the source is the camera's own head"}, \
    {NAMED_KEY("source_branch", struct exposure_settings, sources.branch, key_integer), \
     .fallback = "1", .min = 1, .max = BRANCH_COUNT, .doc = "The multiplexer's branch"}, \
    {NAMED_KEY("source_type", struct exposure_settings, sources.type, key_choice), \
     .choices = source_type_names, .fallback = (usual_type), \
     .doc = "A sensor's name is a BCAM head that has that sensor; `head` is one like the camera"}, \
    {NAMED_KEY("source_elements", struct exposure_settings, sources.elements, key_light_sources), \
     .fallback = (usual_elements), \
     .doc = "The sources to flash. `4*2.5` flashes source 4 for 2.5 times as long. Those of a " \
            "multisource are 0 to 255, or `A0` to `P15`"}, \
    {NAMED_KEY("source_power", struct exposure_settings, sources.power, key_integer), \
     .fallback = "7", .max = MULTISOURCE_POWER, .doc = "Of a multisource"}, \
    FLASH_KEYS(struct exposure_settings, usual_flash, usual_flash_max, "100 180"), \
    {KEY(struct exposure_settings, subtract_background, key_flag), .fallback = "no", \
     .doc = "Takes a second picture without the flashes, and subtracts it"}
// clang-format on

void exposure_describe(struct instrument_description *description);

/* Rows of a picture, both included. */
struct row_band {
    uint16_t top, bottom;
};

struct exposure {
    struct light_source_list lit;
    nanos flash;
    nanos makers_waking;          /* their wait after waking the camera, and the source */
    const struct row_band *bands; /* the rows to fetch */
    size_t band_count;            /* 0: all */
};

/* Adds the jobs that take and fetch it. */
void exposure_ask(struct step *step, const struct exposure *exposure);

/* Takes its picture from `*bytes`, less any background. Rows that were not fetched are 0. Returns
 * NULL if the camera did not answer. */
struct image *exposure_take(struct step *step, const struct exposure *exposure,
                            const uint8_t **bytes);

/* The whole step function, and the state, of an instrument whose sources light all of its picture.
 * It adjusts the flash, and ends with the type's analysis. */
struct exposure_state {
    struct flash_state flash;
};

enum step_status exposure_step(struct step *step);
