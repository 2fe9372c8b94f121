/* The light sources of an instrument: their keys, and the jobs that flash them. */
#pragma once

#include "gateway/lwdaq/instruments/instrument.h"

struct source {
    uint32_t element;
    double factor; /* on the time of its flash */
};

struct source_list {
    const struct source *items;
    size_t count;
};

/* Such as "3 4*2.5", or "A0 B12" for a multisource. */
extern const struct key_type key_sources;

struct source_settings {
    const char *driver;
    uint32_t socket, branch, power;
    unsigned type;           /* in source_type_names */
    enum device_type device; /* set by sources_describe */
    struct source_list elements;
};

extern const char *const source_type_names[];

/* Notes, or tells, that a head takes part in flashed pictures, as a BCAM does. */
void declare_flashed_head(struct description *description, struct place place);
bool is_flashed_head(const struct instrument_config *instrument);

/* `camera` is the sensor that a source of type `head` has. */
void sources_describe(struct description *description, struct source_settings *settings,
                      const struct sensor *camera);

struct flashing {
    struct source_list lit;
    enum driver_job job; /* a flash, or a delay of the same length */
    nanos time, longest; /* before and after a source's factor */
    nanos makers_waking;
};

/* Runs the job for each source in turn. */
void sources_flash(struct step *step, const struct source_settings *settings,
                   const struct flashing *flashing);
