/* The records that we serve, and their fields. A record shows something of one object: the gateway,
 * a driver, an instrument or a channel. Its name is the object's stem and the kind's suffix. */
#pragma once

#include "gateway/config/config.h"
#include "gateway/engine/engine.h"
#include "proto/ca_record.h"

/* Objects are all handled alike: by their kind, and a number or a name. */

/* Each of the gateway's own records, such as HEALTH, counts as an object. */
enum object_kind { OBJECT_GATEWAY, OBJECT_DRIVER, OBJECT_INSTRUMENT, OBJECT_CHANNEL, OBJECT_KINDS };

/* The highest number plus one. */
uint32_t object_span(const struct config *config, enum object_kind kind);

/* NULL if no object has that number. */
const char *object_name(const struct config *config, enum object_kind kind, uint32_t number);

bool object_find(const struct config *config, enum object_kind kind, const char *name,
                 uint32_t *number);

/* The latest block of each fast channel. The engine announces blocks, but does not keep them. */

struct block_cache;

/* For the caller to free. */
struct block_cache *block_cache_new(const struct config *config);

/* Frees `old`, and keeps its blocks of the instruments that did not change. */
struct block_cache *block_cache_carry_over(struct block_cache *old, const struct config *config);

void block_cache_store(struct block_cache *blocks, const struct instrument_config *instrument,
                       const struct fast_block *block);

/* Records. */

enum { RECORD_NAME_SIZE = 96, RECORD_KINDS = 13 };

/* A record as it is now. It borrows from the engine, so it lasts for one callback. */
struct record_view {
    struct ca_value value; /* its time is 0 if it is no measurement */
    const char *description;
    const struct channel_config *channel; /* if it is a channel's value */
    struct image *image;                  /* if its elements are a picture's */
    const struct record_state *state;
    double deadband;
    char name[RECORD_NAME_SIZE]; /* room for the fields that give it */
};

/* What records are read from. */
struct record_source {
    struct engine *engine;
    struct block_cache *blocks;
    struct record_states *states;
};

enum record_trait {
    RECORD_HAS_ALARMS = 1,
    RECORD_IS_ARRAY = 2,
    RECORD_IS_WATCHED = 4, /* its alarms are remembered even while no client has it open */
    RECORD_IS_PICTURE = 8,
};

struct record_kind {
    enum object_kind object;
    const char *suffix; /* NULL ends the table */
    /* Whether this object has such a record. NULL: each has. */
    bool (*exists)(const struct config *config, uint32_t number);
    void (*read)(const struct record_source *source, uint32_t number, struct record_view *view);
    unsigned traits;
};

extern const struct record_kind record_kinds[RECORD_KINDS + 1];

/* The kind of a channel's value, of ACQUIRE, of SERVICE, and of an output's SP. */
extern const struct record_kind *const value_record, *const acquire_record;
extern const struct record_kind *const service_record, *const setpoint_record;

struct record_id {
    const struct record_kind *kind;
    uint32_t number; /* of its object */
};

bool record_exists(const struct config *config, struct record_id record);

/* Also lets the record's state see its alarm. */
void record_read(const struct record_source *source, struct record_id record,
                 struct record_view *view);

/* The number of the source that processing the record measures, or NO_NUMBER. */
uint32_t record_instrument(const struct config *config, struct record_id record);

/* fields.c: the fields of a record, such as the EGU in lwgate:rtd:2.EGU. Each is a value of its
 * own. */

enum record_field_trait {
    FIELD_AS_CHARACTERS = 1, /* a text whose name ends in `$` */
    FIELD_IS_LIVE = 2,       /* it follows the readings; the others change only at a reload */
    FIELD_NEEDS_NAME = 4,    /* in the view */
};

struct record_field {
    const char *name;
    struct ca_value (*read)(const struct record_field *field, const struct record_view *view);
    unsigned traits;
    unsigned which; /* for a `read` that serves several fields */
};

/* VAL is the record's value, and a write to PROC measures. */
extern const struct record_field *const value_field, *const process_field;

/* NULL if there is none. */
const struct record_field *record_field_find(const char *name);

/* A text as the array of characters that `$` asks for, which can pass 39 of them. */
struct ca_value field_as_characters(struct ca_value value);
