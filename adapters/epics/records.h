/* The records that we serve: what each shows of the gateway, and what a write to it asks for.
 * A record belongs to an owner, and its name is the owner's stem and the kind's suffix. */
#pragma once

#include "adapters/epics/blocks.h"
#include "adapters/epics/owners.h"
#include "proto/ca_record.h"

enum { RECORD_NAME_SIZE = 96 };

/* A record as it is now. It borrows from the engine, so it lasts for one callback. */
struct record_view {
    struct ca_value value; /* its time is 0 if it is no measurement */
    const char *description;
    const struct channel_config *channel; /* if it is a channel's value */
    struct image *image;                  /* if its elements are a picture's */
    char name[RECORD_NAME_SIZE];          /* room for the fields that give it */
};

/* What records are read from. */
struct record_source {
    struct engine *engine;
    struct blocks *blocks;
};

struct record_kind {
    enum owner_kind owner;
    const char *suffix; /* NULL ends the table */
    /* Whether this owner has such a record. NULL: each has. */
    bool (*exists)(const struct config *config, uint32_t number);
    void (*read)(const struct record_source *source, uint32_t number, struct record_view *view);
};

extern const struct record_kind record_kinds[];

/* The kind of a channel's value, and that of ACQUIRE. */
extern const struct record_kind *const value_record, *const acquire_record;

struct record {
    const struct record_kind *kind;
    uint32_t number; /* of its owner */
};

bool record_exists(const struct config *config, struct record record);

/* The instrument that processing the record measures; NULL if there is none. */
const struct instrument_config *record_instrument(const struct config *config,
                                                  struct record record);
