/* A source is whatever publishes the readings of some channels, or has other sources measured.
 * Instruments, formulas and cycles are its kinds, and each kind is one row. Code outside a kind
 * reads these fields or asks the row, and assumes nothing about which kinds there are. */
#pragma once

#include <stdio.h>

#include "gateway/config/channel.h"

#define NO_NUMBER UINT32_MAX

struct source_config {
    const struct source_kind *kind;
    uint32_t index;  /* in config->sources */
    uint32_t number; /* among the instruments, by which clients acquire it; or NO_NUMBER */
    const char *name, *type_name;
    const char *origin; /* such as "bench 4/1"; a change of it changes the numbers' meaning */
    struct channel_config *channels; /* their numbers may be scattered */
    uint32_t channel_count;
    nanos period;         /* NEVER if it has none */
    uint64_t fingerprint; /* equal in two configurations if its old readings still hold */
    struct section *section;
    void *settings; /* the kind's own */

    /* Each of these is NULL for a source that has no such thing. */
    struct instrument_config *instrument; /* the hardware that it reads */
    const struct driver_config *driver;   /* that it is listed under */
    struct computed_config *computed;     /* the formula that the channel table works out */
    const struct source_config **steps;   /* the instruments that it has measured, in order */
    uint32_t step_count;
};

/* Why a channel is not good. The text lasts until the next such question. */
struct channel_cause {
    const char *text;                   /* in plain words; "" if it is good */
    const struct driver_config *driver; /* whose state the text tells of; or NULL */
};

struct source_status {
    bool requested;    /* an acquire operation has not ended yet */
    const char *cause; /* why it or its channels are not good, in plain words; otherwise "" */
    const struct driver_config *cause_driver; /* whose state that tells of; or NULL */
    struct image *image;   /* the latest, if it is still kept; image_retain it to keep it */
    nanos image_measured;  /* when that was taken, on the monotonic clock */
    nanos flash;           /* that a camera last found good, or was given; NEVER if it has none */
    bool image_is_current; /* it gave the present readings, and not earlier ones */
    bool is_running;       /* a cycle is in a run, and has ended `steps_done` of its steps */
    uint32_t steps_done;
};

struct channel; /* gateway/channels/channel.h */
struct loader;  /* gateway/loader/loader.h */
struct source;  /* gateway/engine/sources.h */

struct source_kind {
    const char *section; /* the first word in the heading of its sections */
    bool is_numbered;    /* it takes a number among the instruments, and serves requests */

    /* Reads a section into a source that has its name, section, type_name and next free number, and
     * no period. It must set the channels and the fingerprint. False after an error in the loader's
     * `diag`. */
    bool (*load)(struct loader *loader, struct source_config *source);
    /* Optional: the keys that `lwgate reference` prints for it. */
    const struct key *keys;
    /* Optional: checks and joins all of this kind, once every channel has its name and number. */
    void (*link)(struct loader *loader);
    /* Optional: a line for `lwgate check`. */
    void (*print_plan)(const struct source_config *source, FILE *out);

    /* A kind that does nothing by itself has none of the rest. Any other needs the first four. */
    size_t state_size; /* of a struct that begins with a struct source, and is zeroed at first */
    void (*open)(struct source *source); /* it must do nothing until its first review */
    void (*close)(struct source *source);
    /* Starts a measurement or sets the time for one, if one is wanted. It is called whenever a
     * request, a switch or the configuration has changed. */
    void (*review)(struct source *source);

    /* A reload has given it a `config` with the fingerprint of `earlier`. True if it goes on.
     * Otherwise, or without this, it is closed and opened anew. */
    bool (*reconfigure)(struct source *source, const struct source_config *earlier);
    /* Periodic acquisition was started or stopped. A review follows. */
    void (*follow_run)(struct source *source);
    /* The gateway stops. */
    void (*stop)(struct source *source);
    /* Fills in all but `requested`. Without this, the cause follows from the channels' quality. */
    void (*status)(const struct source *source, struct source_status *status);
    /* Of one of its channels that is not good. Without this, the channel table gives the cause. */
    struct channel_cause (*explain)(const struct source *source, const struct channel *channel);
};

/* Every kind, ended by NULL. The engine defines it, and gives it to the loader in a catalogue. */
extern const struct source_kind *const source_kinds[];

/* The formula of a computed channel, and its place among the others. */

struct channel_use {
    const struct channel_use *next; /* of the same channel */
    uint32_t channel;               /* its number */
    uint32_t user;                  /* the index of the formula's source */
};

struct computed_config {
    const struct formula *formula;
    const struct channel_config *channel;
    uint32_t rank; /* in config->computed */
    uint32_t input_count;
    const uint32_t *input_ends;  /* by name, if any is a pattern: where its inputs end. Or NULL */
    struct channel_use inputs[]; /* for each name its channel, or all that it matches */
};
