/* The register map of Modbus, SEDAC and TRX. This one table drives reads, writes, the exports and
 * the reference page. */
#pragma once

#include "gateway/channels/channels.h"
#include "gateway/engine/engine.h"
#include "gateway/engine/operations.h"
#include "proto/word_order.h"

/* A channel's value, as the type that a section's `values` asks for. */

enum value_type { VALUES_FLOAT32, VALUES_INT16, VALUES_INT32 };

/* By enum value_type, ended by NULL. */
extern const char *const value_type_names[];

/* A zeroed one gives floats and NaN. */
struct value_format {
    enum value_type type;
    struct bad_value {
        bool given;
        double number; /* value_type_holds it */
    } bad_value;
};

bool value_type_holds(enum value_type type, double number);

/* What stands for a value that is missing or does not fit. May be NaN. */
double value_when_bad(const struct value_format *format);

/* The bits of a float, or of a 32-bit integer. */
uint32_t value_bits(const struct value_format *format, const struct channel *channel);

/* The channel's status; but a good value that does not fit is out of range. */
uint8_t value_status(const struct value_format *format, const struct channel *channel);

/* A mailbox is the set of registers through which one master runs operations. */

enum {
    MAILBOX_DELAY = 6,
    MAILBOX_COUNT = 8,
    MAILBOX_TAG = 12,
    MAILBOX_OFFSET = 20,
    MAILBOX_STORED_WORDS = 22,
    MAILBOX_WINDOW_WORDS = 100,
};

struct register_mailbox {
    struct caller *caller;
    enum word_order order;
    uint16_t words[MAILBOX_STORED_WORDS]; /* as written, so in `order` */
    uint16_t started_tag;
};

/* The map. */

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
    const struct register_mailbox *mailboxes;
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
