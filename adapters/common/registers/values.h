/* A channel's value in the form that a section's clients can take. */
#pragma once

#include "gateway/channels/channels.h"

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
