/* A configuration, read and checked. It does not change once loaded. */
#pragma once

#include "gateway/base/name_index.h"
#include "gateway/config/keys.h"
#include "proto/driver.h"
#include "proto/heads.h"

enum {
    CONFIG_MAX_BYTES = 16 << 20,
    MAX_DRIVERS = 256,
    MAX_INSTRUMENTS = 20000,
    MAX_CHANNELS = 64000,
    MAX_ADAPTERS = 32,
    MAX_NAME = 63,
    MAX_UNIT = 31,
    MAX_DESCRIPTION = 200,
    DRIVERS_IN_CRATE = 20,
    BLOCKS_PER_SECOND = 16, /* of a fast channel */
};

#define BLOCK_TIME (SECOND / BLOCKS_PER_SECOND)

/* One connection: a driver on its own, or a VME crate of them. */
struct relay_config {
    const char *name; /* of its first driver */
    const char *address;
    bool simulated;
    const char *host;
    uint16_t port;
    struct endpoint listen;
    unsigned listen_line;
    struct cidr_list allow;
    uint32_t max_clients;
    nanos client_timeout, max_turn;
    bool admin;
    enum { HOLD_SHARE, HOLD_ALWAYS } hold;
    const char *password, *password_file; /* the first is filled from the second */
    uint32_t link_rate;                   /* bytes a second; 0 if not given */
    /* Of a simulated relay. */
    enum { TIMING_REAL, TIMING_INSTANT } timing;
    nanos round_trip, tcp_timeout;
    uint32_t security_level;
    const char *relay_password;

    struct driver_config *drivers[DRIVERS_IN_CRATE];
    size_t driver_count;
    uint64_t fingerprint; /* equal in two configurations if nothing of it changed */
    nanos cycle;          /* to run each of its periodic instruments once */
    double load;          /* the share of its time that their periods ask for */
};

/* The jobs that a measurement sends: ours, or those of the makers' program. */
enum job_sequence { SEQUENCE_LWGATE, SEQUENCE_MAKERS };

struct driver_config {
    const char *name;
    uint32_t number;
    const char *address;
    struct relay_config *relay;
    bool has_base;
    uint32_t base;
    enum { POWER_LEAVE, POWER_ON } power;
    bool power_is_cycled; /* by a cycle */
    nanos max_job;
    uint16_t
        flashed_heads[SOCKET_COUNT + 1]; /* a bit for each branch that has a BCAM or the like */
    enum job_sequence sequence;          /* of its instruments, unless they say otherwise */
    /* Of a simulated driver. */
    uint32_t firmware;
    struct real_list supplies;
    unsigned quirk; /* enum quirk */
    struct section *section;
};

/* Where a device is plugged in. */
struct place {
    uint16_t driver;
    uint8_t device; /* socket * 16 + branch */
};

static inline bool same_place(struct place a, struct place b)
{
    return a.driver == b.driver && a.device == b.device;
}

/* When a channel is in alarm, and how it is shown. Most channels are alike, and share one. */
struct channel_limits {
    double alarm_low, alarm_high, warn_low, warn_high; /* NaN: none */
    double hysteresis;
    double display_low, display_high; /* NaN: not given */
    double integer_scale;             /* for buses that serve integers */
    uint32_t precision;               /* digits after the point */
};

struct channel_config {
    const char *name, *unit, *description; /* never NULL */
    uint32_t number;
    bool hold_last;
    uint8_t output; /* the enum output of a head, that it shows; operations can set those */
    const struct source_config *source;
    const struct channel_use *uses; /* in formulas; a list */
    const struct curve *curve;      /* or NULL */
    double scale, offset;
    uint64_t calibration; /* equal in two channels that give a raw value the same meaning */
    const struct channel_limits *limits;
    nanos max_age; /* NEVER: none */
};

/* Whatever publishes the readings of some channels, all at once. */
struct source_config {
    enum source_kind { SOURCE_INSTRUMENT, SOURCE_FORMULA } kind;
    uint32_t index; /* in config->sources */
    const char *name, *type_name;
    const char *origin;              /* where its readings come from, in a few words that last */
    struct channel_config *channels; /* their numbers may be scattered */
    uint32_t channel_count;
    nanos period;         /* NEVER if it has none */
    uint64_t fingerprint; /* equal in two configurations if its old readings still hold */
    struct section *section;
    const struct instrument_config *instrument; /* NULL unless it is one */
    const struct driver_config *driver;         /* NULL unless it is on one */
    struct computed_config *computed;           /* NULL unless it is a formula */
};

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
    struct channel_use inputs[]; /* one for each of the formula's names */
};

enum image_saving { SAVE_NEVER, SAVE_FAILED, SAVE_ALWAYS };

struct cycle_config {
    const struct instrument_config **steps;
    uint32_t step_count;
    bool uses_driver[MAX_DRIVERS];
    const char *results; /* a path, or NULL */
};

/* Also a cycle, which has no channels, and the driver of its first step. */
struct instrument_config {
    const char *name;
    const char *type_name;
    const struct instrument_type *type;
    void *settings; /* the type's own */
    uint32_t number;
    const struct driver_config *driver;
    struct place place;
    struct place source;        /* of its light; otherwise the same as `place` */
    nanos period;               /* NEVER: manual */
    bool in_a_cycle;            /* whose period that is, and which says when to measure */
    struct cycle_config *cycle; /* NULL unless it is one */
    const char *result_name;    /* in a results file */
    enum job_sequence sequence;
    uint32_t channel_count;
    struct channel_config *channels;
    const struct source_config *as_source; /* of those channels */
    uint32_t selection; /* tells apart the inputs of one device that its channels' names do not */
    const char *head;   /* the device that it expects; NULL if any will do */
    bool takes_image;
    uint16_t picture_rows, picture_columns;
    enum image_saving save_images;
    bool has_outputs;
    struct held_outputs outputs; /* to begin with; or only the kind of head that it reads */
    /* Its fast channel, which has its name. */
    uint32_t fast_rate; /* samples a second; 0 if it has none */
    uint32_t fast_index;
    uint32_t fast_count; /* the samples that fit in a block */
    nanos fast_offset;   /* of its burst in the block, after those of others on its relay */
    nanos duration;      /* expected, of one acquisition */
    uint64_t fingerprint;
    struct section *section;
};

static inline bool is_to_be_saved(const struct instrument_config *instrument, bool good)
{
    return instrument->save_images == SAVE_ALWAYS ||
           (instrument->save_images == SAVE_FAILED && !good);
}

struct config {
    const char *path;
    const char *state_dir; /* or NULL */
    unsigned state_line;
    const char *image_dir; /* or NULL */
    uint64_t image_limit;
    uint64_t image_memory; /* bytes */

    /* By number. A span is the highest number plus one; pinned numbers can leave NULL gaps. */
    struct driver_config *drivers[MAX_DRIVERS];
    struct instrument_config **instruments;
    struct channel_config **channels;
    uint32_t driver_span, instrument_span, channel_span;
    uint32_t map_checksum;

    struct source_config **sources; /* in the order of the file */
    uint32_t source_count;
    struct computed_config **computed; /* each after those that it uses */
    uint32_t computed_count;
    struct instrument_config **fast; /* those with a fast channel, by fast_index */
    uint32_t fast_count;
    struct relay_config *relays[MAX_DRIVERS];
    size_t relay_count;
    struct adapter_config *adapters[MAX_ADAPTERS];
    size_t adapter_count;
    struct simulation_config *simulation;

    struct name_index driver_names, instrument_names, channel_names;
    struct arena arena;
    unsigned references;
};

/* In the order of their numbers. */
#define FOR_INSTRUMENTS(each, config)                                                        \
    for (const struct instrument_config *(each) = config_next_instrument(config, 0); (each); \
         (each) = config_next_instrument(config, (each)->number + 1))

struct config *config_retain(struct config *config);
void config_release(struct config *config);

/* `wanted` is by the index of a source. Adds the sources that the wanted formulas depend on. */
void config_want_inputs(const struct config *config, bool *wanted);

bool channel_limits_equal(const struct channel_limits *a, const struct channel_limits *b);

/* Whether an adapter would show the same of both. Either may be NULL. */
bool channel_settings_equal(const struct channel_config *a, const struct channel_config *b);

/* The driver that `key` of the section names. NULL if the key is absent; and with an error, if
 * there is no such driver. */
const struct driver_config *config_named_driver(const struct config *config,
                                                const struct section *section, const char *key,
                                                struct diag *diag);

/* Each returns NULL if there is none. */
const struct driver_config *config_driver(const struct config *config, uint32_t number);
const struct instrument_config *config_instrument(const struct config *config, uint32_t number);
const struct instrument_config *config_next_instrument(const struct config *config, uint32_t from);
const struct channel_config *config_channel(const struct config *config, uint32_t number);
const struct driver_config *config_find_driver(const struct config *config, const char *name);
const struct instrument_config *config_find_instrument(const struct config *config,
                                                       const char *name);
const struct channel_config *config_find_channel(const struct config *config, const char *name);
