/* The light sources of an instrument: their keys, the jobs that flash them, and the adjustment of
 * the flash that steers a picture's peak. */
#pragma once

#include "gateway/analysis/levels.h"
#include "gateway/lwdaq/instruments/instrument.h"

struct light_source {
    uint32_t element;
    double factor; /* on the time of its flash */
};

struct light_source_list {
    const struct light_source *items;
    size_t count;
};

/* Such as "3 4*2.5", or "A0 B12" for a multisource. */
extern const struct key_type key_light_sources;

struct light_source_settings {
    const char *driver;
    uint32_t socket, branch, power;
    unsigned type;           /* in source_type_names */
    enum device_type device; /* set by light_sources_describe */
    struct light_source_list elements;
};

extern const char *const source_type_names[];

/* Notes, or tells, that a head takes part in flashed pictures, as a BCAM does. */
void declare_flashed_head(struct instrument_description *description, struct device_location place);
bool is_flashed_head(const struct instrument_config *instrument);

/* `camera` is the sensor that a source of type `head` has. */
void light_sources_describe(struct instrument_description *description,
                            struct light_source_settings *settings, const struct sensor *camera);

struct flash_request {
    struct light_source_list lit;
    enum driver_job job;  /* a flash, or a delay of the same length */
    nanos time, max_time; /* before and after a source's factor */
    nanos makers_waking;
};

/* Runs the job for each source in turn. */
void light_sources_flash(struct step *step, const struct light_source_settings *settings,
                         const struct flash_request *flashing);

struct flash_settings {
    nanos first, max_time;
    bool adjust, channel;
    struct integer_list aim; /* the lowest and the highest peak */
};

/* The rows of a `struct flash_settings` that is the member `flash` of `owner`. */
// clang-format off
#define FLASH_KEYS(owner, usual, usual_max, usual_aim) \
    {NAMED_KEY("flash", owner, flash.first, key_duration), .fallback = (usual), .max = 1, \
     .doc = "Of each source. With `adjust_flash`, the first to try"}, \
    {NAMED_KEY("adjust_flash", owner, flash.adjust, key_flag), .fallback = "no", \
     .doc = "Retakes the picture until its peak is within `aim_peak`, and remembers the flash"}, \
    {NAMED_KEY("flash_max", owner, flash.max_time, key_duration), .fallback = (usual_max), \
     .min = 1e-6, .max = 1, .doc = "The longest flash that adjustment may use"}, \
    {NAMED_KEY("aim_peak", owner, flash.aim, key_integers), .fallback = (usual_aim), .min = 1, \
     .max = 254, .doc = "The lowest and the highest peak that adjustment accepts, in counts"}, \
    {NAMED_KEY("flash_channel", owner, flash.channel, key_flag), .fallback = "no", \
     .doc = "Adds the channel `NAME.flash`: the flash of the picture, in seconds"}
// clang-format on

void flash_describe(struct instrument_description *description, struct flash_settings *settings);

/* Call this after the other channels are declared. The instrument's state must begin with `count`
 * of struct flash_state. */
void declare_flashes(struct instrument_description *description,
                     const struct flash_settings *settings, size_t count);

/* Sets the flash's channel, if there is one, once the other readings are set. */
void flash_report(struct step *step);

/* What adjustment has learnt. Zeroed, it has learnt nothing. */
struct flash_state {
    uint32_t ticks;
    uint32_t good_ticks;   /* of the last picture that had light, and needed no retake */
    uint8_t dark_pictures; /* in a row, from the first at `flash_max`; it wraps to 1 */
    uint8_t full;          /* the count at which the sensor was seen to be full */
};

nanos flash_time(const struct flash_settings *settings, const struct flash_state *state);

/* How a picture was lit. */
struct picture_lighting {
    uint8_t peak;       /* as the sensor gave it */
    uint8_t saturation; /* as configured */
    double contrast;    /* the part of the peak that the flash made */
    bool seen;          /* that part is clear of the noise */
    bool saturated;
};

/* Of a few spots in the dark, with the image's levels. */
struct picture_lighting lighting_of_spots(const struct image *image,
                                          const struct image_levels *levels);

/* Whether it is set to, and this measurement has retakes left. */
bool flash_may_adjust(const struct flash_settings *settings, const struct step *step);

/* Changes the flash and returns true, unless this picture will do or no other can. */
bool flash_adjust(const struct flash_settings *settings, struct flash_state *state,
                  struct picture_lighting lighting);

/* For a picture that is lit all over: ends the measurement with the type's analysis and returns
 * true, or else changes the flash for a retake. It takes over the caller's reference to the image.
 */
bool flash_accept_field(const struct flash_settings *settings, struct flash_state *state,
                        struct step *step, struct image *image);
