/* What an adapter gives the gateway: one `adapter_kind`, listed in cli/catalogue.c. */
#pragma once

#include "gateway/config/channel.h"
#include "gateway/config/config.h"
#include "gateway/config/keys.h"

struct channel_config;
struct config;
struct engine;
struct adapter; /* each bus casts this to its own struct */

enum access { ACCESS_READ_ONLY, ACCESS_MEASURE, ACCESS_CONTROL };

/* One field of a map, for the record that keeps its addresses stable. */
struct map_entry {
    uint64_t position; /* of its first byte, among all that the bus can address */
    uint32_t bytes;
    unsigned line;
    const char *meaning; /* in words, with its address. Stored, so the wording may never change */
};

/* What a section's `map_file` holds. It is zeroed if there is none. */
struct adapter_map {
    const struct site_map *fields;   /* see adapters/common/site_map.h */
    const struct map_entry *entries; /* by position */
    size_t count;
    struct arena arena;
};

/* One section, such as [modbus plc]. It outlives its adapter. A reload changes `access`, `allow`
 * and `map` in place, so read them when they are needed; any other change reopens the adapter. */
struct adapter_config {
    const struct adapter_kind *kind;
    const char *label; /* "modbus", or "modbus plc" */
    enum access access;
    struct cidr_list allow;
    struct adapter_map map;
    void *settings; /* filled from the kind's keys */
    struct section *section;
    bool readable; /* its keys had no error */
    struct arena arena;
    unsigned references;
};

void adapter_config_release(struct adapter_config *config);

struct export_request {
    const struct config *config;
    const struct adapter_config *adapter; /* the section to describe */
    const char *directory;                /* given with -o, and already made */
    FILE *out;
    struct diag *diag;
    bool decimal_comma; /* for a format that is CSV */
};

/* A format of `lwgate export`. */
struct export_format {
    const char *name; /* NULL ends a table */
    const char *summary;
    bool needs_directory;
    bool (*write)(const struct export_request *request); /* false: see the request's diag */
};

/* A table that `lwgate reference NAME` prints for the docs. */
struct reference_table {
    const char *name; /* NULL ends a list */
    void (*print)(FILE *out);
};

/* Lines are numbered as those of a table, so that findings which are alike are counted. */
enum { MAP_LINE_STEP = 2 };

/* What `read_map` is told. */
struct map_file {
    const char *bytes;
    size_t length;
    unsigned first_line; /* in `diag` */
    const struct config *config;
    struct diag *diag;
};

/* What `prepare` is told. */
struct adapter_preparation {
    struct engine *engine;             /* still runs the earlier configuration */
    const struct config *config;       /* the coming one */
    const struct adapter_config *self; /* a section of it */
    struct adapter *staying; /* the open adapter of this section, if that stays; otherwise NULL */
    /* The open adapters of this kind that will be closed before `open`, ended by NULL. What they
     * hold, such as a lock, will be free by then. */
    struct adapter *const *leaving;
    struct diag *diag;
};

/* No call may block. All but `name`, `keys`, `settings_size`, `open` and `close` are optional. */
struct adapter_kind {
    const char *name; /* of its sections */
    const struct key *keys;
    size_t settings_size;
    bool internal;         /* it has no clients, and so takes no `access` */
    bool listens;          /* on TCP, and so takes `allow` */
    bool finds_own_port;   /* if the configured one is taken; so a reload claims none for it */
    bool has_standard_map; /* which a `map_file` replaces, rather than adds to */

    /* For a kind with the key `map_file`: fills `self->map`. It is not called if the configuration
     * has errors, since channels may then be missing. */
    void (*read_map)(struct adapter_config *self, const struct map_file *file);

    /* Checks what single keys cannot show. `config` may have errors elsewhere, and so lack
     * parts. Two keys of type key_listen that collide are caught for it. It never runs on the loop,
     * and so is the one call that may read a file. */
    void (*check)(const struct adapter_config *self, const struct config *config,
                  struct diag *diag);

    /* Prints indented lines that `lwgate check` shows below the section's own. */
    void (*print_plan)(const struct adapter_config *self, const struct config *config, FILE *out);

    /* A reload calls this for every section, changed or not, before it changes anything. It tries
     * or claims whatever `open`, or following the new configuration, could fail on, without
     * disturbing an open adapter. An error in `diag` refuses the reload. The ports of key_listen
     * keys are claimed for it. It is not called at the start.
     */
    void (*prepare)(const struct adapter_preparation *preparation);

    /* NULL, with an error in `diag`, on failure. */
    struct adapter *(*open)(struct engine *engine, const struct adapter_config *self,
                            struct diag *diag);
    void (*close)(struct adapter *adapter);

    /* One line on how the bus is doing. Returns false if it has a fault. */
    bool (*health)(const struct adapter *adapter, char *text, size_t size);

    /* The channel's address on this bus, as a short text. Returns false if it has none. */
    bool (*locate)(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size);

    /* Prints indented shell commands that read the channel, for the demo's users to paste. */
    void (*print_example)(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out);

    const struct export_format *exports;
    const struct reference_table *references;
};

const char *access_name(enum access access);

/* The keys that every adapter takes, and those of one that listens. */
extern const struct key adapter_keys[], listening_adapter_keys[];
