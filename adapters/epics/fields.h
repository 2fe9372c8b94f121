/* The fields of a record, such as the EGU in lwgate:rtd:2.EGU. Each is a value of its own. */
#pragma once

#include "adapters/epics/records.h"

enum field_trait {
    FIELD_IS_TEXT = 1,
    FIELD_IS_LIVE = 2,    /* it follows the readings; the others change only at a reload */
    FIELD_NEEDS_NAME = 4, /* in the view */
};

struct field {
    const char *name;
    struct ca_value (*read)(const struct field *field, const struct record_view *view);
    unsigned traits;
    unsigned which; /* for a `read` that serves several fields */
};

/* VAL is the record's value, and a write to PROC measures. */
extern const struct field *const value_field, *const process_field;

/* NULL if there is none. */
const struct field *field_find(const char *name, size_t length);

/* A text as the array of characters that `$` asks for, which can pass 39 of them. */
struct ca_value field_as_characters(struct ca_value value);
