/* The data types of Channel Access, which EPICS calls DBR types. A client may ask for any value in
 * any of them. A type's number is its base type plus its family. */
#pragma once

#include "proto/ca.h"

enum ca_base { CA_STRING, CA_SHORT, CA_FLOAT, CA_ENUM, CA_CHAR, CA_LONG, CA_DOUBLE, CA_BASE_COUNT };

enum {
    CA_PLAIN = 0,
    CA_WITH_ALARM = 7,
    CA_WITH_TIME = 14,
    CA_WITH_DISPLAY = 21,
    CA_WITH_CONTROL = 28,
    /* These two are only written, as one 16-bit number. EPICS calls them PUT_ACKT and PUT_ACKS. */
    CA_ACKNOWLEDGE_PAST = 35, /* whether an alarm that has ended still needs acknowledging */
    CA_ACKNOWLEDGE = 36,      /* alarms up to this severity */
    /* These two are strings, and have no family. */
    CA_ACKNOWLEDGEMENTS = 37,
    CA_RECORD_TYPE = 38,
};

enum { CA_STRING_SIZE = 40, CA_MAX_PREAMBLE = 422, CA_MAX_PRECISION = 17 };

enum ca_severity { CA_NO_ALARM, CA_MINOR, CA_MAJOR, CA_INVALID, CA_SEVERITY_COUNT };

/* The cause of an alarm, which EPICS calls its status. */
enum ca_condition {
    CA_CONDITION_NONE = 0,
    CA_CONDITION_READ = 1,
    CA_CONDITION_HIHI = 3,
    CA_CONDITION_HIGH = 4,
    CA_CONDITION_LOLO = 5,
    CA_CONDITION_LOW = 6,
    CA_CONDITION_STATE = 7,
    CA_CONDITION_COMM = 9,
    CA_CONDITION_TIMEOUT = 10,
    CA_CONDITION_HWLIMIT = 11,
    CA_CONDITION_UDF = 17,
    CA_CONDITION_DISABLE = 18,
    CA_CONDITION_COUNT = 22,
};

struct ca_alarm {
    enum ca_condition condition;
    enum ca_severity severity;
};

/* In their order on the wire. The four of alarms are NaN when unset, and the others 0. */
enum ca_limit {
    CA_DISPLAY_HIGH,
    CA_DISPLAY_LOW,
    CA_HIHI,
    CA_HIGH,
    CA_LOW,
    CA_LOLO,
    CA_CONTROL_HIGH,
    CA_CONTROL_LOW,
    CA_LIMIT_COUNT
};

/* The states of an enum. */
struct ca_menu {
    unsigned count;
    const char *(*label)(unsigned state);
};

extern const struct ca_menu ca_severity_menu, ca_condition_menu;

/* A value with all that a client can learn of it. It borrows what it points to. */
struct ca_value {
    enum ca_base native;
    uint32_t count, capacity; /* its elements now, and at most */
    const void *elements;     /* of an array of CA_CHAR or CA_SHORT; otherwise one of: */
    const char *text;
    double number;

    struct ca_alarm alarm;
    uint8_t unacknowledged; /* the highest such severity */
    bool drops_past_alarms;
    int64_t unix_time; /* in nanoseconds */

    const char *record_type, *unit;
    const struct ca_menu *menu; /* of a CA_ENUM; otherwise NULL */
    unsigned precision;
    double limits[CA_LIMIT_COUNT];
};

/* The number 0, with no unit, limits or alarm. */
struct ca_value ca_scalar(enum ca_base native);

bool ca_is_readable_type(unsigned type);
bool ca_is_acknowledging_type(unsigned type);

/* The functions below take only readable types. A payload is a preamble, which holds the alarm,
 * time or properties, then the elements, then zeros up to ca_payload_size. */
size_t ca_element_size(unsigned type);
size_t ca_payload_size(unsigned type, uint32_t count);
size_t ca_put_preamble(uint8_t out[CA_MAX_PREAMBLE], unsigned type, const struct ca_value *value);

/* Writes `count` elements from `first` on; those that the value lacks are zero. An integer type
 * gets the nearest that it can hold, and its lowest value for NaN. */
size_t ca_put_elements(uint8_t *out, unsigned type, const struct ca_value *value, uint32_t first,
                       uint32_t count);

/* False for a text that is no number, unless the type is a string. */
bool ca_converts(const struct ca_value *value, unsigned type);

/* The one number that a write request carries. As text it may be a label of `menu`, which may be
 * NULL. Returns CA_DONE, or why there is none. */
enum ca_result ca_written_number(const struct ca_message *write, const struct ca_menu *menu,
                                 double *number);
