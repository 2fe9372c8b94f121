/* Turns sections into a configuration, one file for each kind of section. */
#pragma once

#include "gateway/loader/load.h"
#include "gateway/lwdaq/instruments/instrument.h"

#define YEAR_SECONDS (365 * 86400.0)

struct loader {
    struct config *config;
    const struct catalogue *catalogue;
    struct section *sections;
    struct diag *diag;
    struct site *site;
    struct name_index broken_sources; /* whose channels are not known */
    struct name_index table_files;
    size_t table_bytes; /* of those files */
    const struct curve_settings *keyless_curves;
    struct channel_limits *last_limits;
    struct cycle_config *cycles;
    struct file_cache files;              /* that instruments read */
    bool instruments_full, channels_full; /* and that has been said */
};

void load_drivers(struct loader *loader);
void load_sources(struct loader *loader);
void load_channels(struct loader *loader);
void load_adapters(struct loader *loader);

/* After the instruments' durations and max_age are known. */
void check_adapters(struct loader *loader);

/* Works out durations and each relay's load, and from those the default max_age. It warns of what
 * cannot fit. */
void load_forecast(struct loader *loader);
void load_max_ages(struct loader *loader);

/* For each kind of source. */

/* The tables that read_channel_keys takes. */
#define CHANNEL_KEYS channel_keys, limit_keys, curve_keys

extern const struct channel_config plain_channel;
extern const struct channel_limits no_limits;

/* Changes only what the section sets. */
bool read_channel_keys(struct loader *loader, struct section *section,
                       struct channel_config *channel);
bool read_curve(struct loader *loader, struct section *section, struct channel_config *channel);
bool read_limits(struct loader *loader, struct section *section,
                 const struct channel_limits **limits);

/* Notes the unit and range of a channel's raw values, against which its table is checked. */
void note_raw_values(struct loader *loader, const struct channel_plan *plan,
                     struct channel_config *channel);

/* After all sections: reads the channels' table files, and warns of tables that do not suit. */
void load_curves(struct loader *loader);

/* Adds the alarm limits that the instrument's type suggests, where none is set. */
bool add_usual_alarms(struct loader *loader, const struct section *section,
                      const struct channel_plan *plan, const struct channel_limits **limits);

bool refuse_too_many_channels(struct loader *loader, unsigned line);

/* Then its absence needs no error of its own. */
bool belongs_to_broken_source(const struct loader *loader, const char *channel);

/* The parts of the rows in source_kinds that concern the file. */

bool load_instrument(struct loader *loader, struct source_config *source);
void link_instruments(struct loader *loader);

bool load_cycle(struct loader *loader, struct source_config *source);
void link_cycles(struct loader *loader);
void print_cycle_plan(const struct source_config *source, FILE *out);

extern const struct source_kind formula_kind;

/* For the reference pages. */
extern const struct key gateway_keys[], driver_keys[], relay_keys[], simulated_driver_keys[],
    simulated_relay_keys[], instrument_keys[], instrument_place_keys[], instrument_period_keys[],
    channel_keys[], limit_keys[], curve_keys[], channel_number_keys[], computed_keys[],
    cycle_keys[];

/* Gives out the numbers of drivers, instruments and channels, around those that are pinned. */

#define UNPINNED UINT32_MAX

/* The value of a key such as `number`, or UNPINNED if it is absent or unreadable. */
uint32_t pinned_number(const struct section *section, const char *key);

/* A [channel] section with nothing but `number`, which may outlive its channel. */
bool is_only_a_pin(const struct section *section);

/* Counts sections in the order of the file. */
struct section_count {
    uint32_t next; /* for a section that pins none */
    bool follows_a_pin;
    uint8_t is_pinned[MAX_INSTRUMENTS / 8];
};

/* Notes the pins of one kind of section in a count that began zeroed. */
void count_reserve(struct section_count *count, struct section *sections, const char *kind);

/* Goes on from the number that `section` has got. */
void count_pass(struct section_count *count, const struct section *section, uint32_t number);

/* Numbers the channels of all sources, of which those that are not pinned are UNPINNED so far. */
void number_channels(struct loader *loader);
