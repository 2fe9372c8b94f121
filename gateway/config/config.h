/* A configuration, read and checked. It does not change once loaded. This is its index; driver.h,
 * instrument.h, source.h, channel.h and adapter.h have its parts. */
#pragma once

#include "gateway/base/name_index.h"
#include "gateway/config/ini.h"
#include "gateway/config/limits.h"

struct config {
    const char *path;
    const struct line_map *lines; /* as in a diag */
    struct section *sections;     /* of all its files, with tables and templates written out */
    const char *include;          /* or NULL */
    const char *numbers_file;     /* or NULL */
    bool has_several_files;       /* not counting the numbers file */
    bool has_unlisted_numbers;    /* that the numbers file lacks */
    const char *state_dir;        /* or NULL */
    unsigned state_line;
    uint64_t journal_limit; /* bytes */
    const char *image_dir;  /* or NULL */
    uint64_t image_limit;
    uint64_t image_memory; /* bytes */

    /* By number. A span is the highest number plus one; pinned numbers can leave NULL gaps. */
    struct driver_config *drivers[MAX_DRIVERS];
    struct source_config **numbered;        /* instruments and cycles, which share their numbers */
    struct instrument_config **instruments; /* the same numbers, with NULL for other kinds */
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

    struct name_index driver_names, channel_names;
    struct name_index instrument_names; /* of the numbered sources */
    struct arena arena;
    struct arena entries; /* of its sections */
    unsigned references;
};

/* In the order of their numbers. */
#define FOR_INSTRUMENTS(each, config)                                                        \
    for (const struct instrument_config *(each) = config_next_instrument(config, 0); (each); \
         (each) = config_next_instrument(config, (each)->number + 1))

struct config *config_retain(struct config *config);
void config_release(struct config *config);

/* Frees the entries of its sections, which a running gateway does not need. Their headings stay,
 * and so do the sections of adapters. */
void config_drop_entries(struct config *config);

/* An empty diag for findings about its lines. It borrows from the configuration. */
struct diag config_diag(const struct config *config);

/* `wanted` is by the index of a source. Adds the sources that the wanted formulas depend on. */
void config_want_inputs(const struct config *config, bool *wanted);

/* The driver that `key` of the section names. NULL if the key is absent; and with an error, if
 * there is no such driver. */
const struct driver_config *config_named_driver(const struct config *config,
                                                const struct section *section, const char *key,
                                                struct diag *diag);

/* Each returns NULL if there is none. */
const struct driver_config *config_driver(const struct config *config, uint32_t number);
const struct instrument_config *config_instrument(const struct config *config, uint32_t number);
const struct instrument_config *config_next_instrument(const struct config *config, uint32_t from);
const struct source_config *config_source(const struct config *config, uint32_t number);
const struct channel_config *config_channel(const struct config *config, uint32_t number);
const struct driver_config *config_find_driver(const struct config *config, const char *name);
const struct instrument_config *config_find_instrument(const struct config *config,
                                                       const char *name);
/* Only one that has a number. */
const struct source_config *config_find_source(const struct config *config, const char *name);
const struct channel_config *config_find_channel(const struct config *config, const char *name);
