/* The register map of Modbus, SEDAC and TRX. This one table drives reads, writes, the exports and
 * the reference page. */
#pragma once

#include "adapters/common/registers/values.h"
#include "gateway/engine/engine.h"

enum {
    REGISTER_COUNT = 65536,
    CHANNELS_PER_PAGE = 16000,
    CHANNEL_WORDS = 4,
    MAILBOXES = 4,
};

enum register_type {
    REGISTER_UINT16,
    REGISTER_UINT32,
    REGISTER_FLOAT32,
    REGISTER_BYTES,
    REGISTER_INT16,
    REGISTER_INT32
};

/* What a field is read from. */
struct register_source {
    const struct engine *engine;
    const struct channel_table *channels;
    const struct value_format *values;
    const struct mailbox *mailboxes;
    nanos now;
    uint32_t number; /* of the mailbox, channel or driver */
};

struct register_field {
    const char *name; /* NULL ends a table */
    uint16_t offset;
    enum register_type type;
    /* NULL for what a mailbox holds: the words that a master writes, and the result's bytes. */
    uint32_t (*get)(const struct register_source *source);
    const char *doc;
};

/* `count` records of the same fields. */
struct register_block {
    const char *name;
    uint16_t first, stride, count;
    const struct register_field *fields;
};

extern const struct register_block status_block, mailbox_block, channel_block, driver_block;

/* What an address holds. `field` is NULL in a gap. */
struct register_place {
    const struct register_block *block;
    const struct register_field *field;
    uint32_t record;
    uint32_t word; /* within the field */
};

struct register_place register_at(uint32_t address);

/* `name` must be one of the block's. */
const struct register_field *register_field(const struct register_block *block, const char *name);

/* Of record `number`; a channel's is within its page. */
uint16_t register_address(const struct register_block *block, uint32_t number);

/* The field as a section with this format serves it. Only a channel's value differs. */
const struct register_field *register_as_served(const struct register_field *field,
                                                const struct value_format *format);

uint32_t register_words(const struct register_field *field);
bool register_is_writable(const struct register_field *field);
const char *register_type_name(enum register_type type);

/* The pages that it takes to reach every channel; at least one. */
uint32_t register_pages(const struct config *config);

/* The reference page's table, in Markdown. */
void register_map_print(FILE *out);
