/* Key tables. One table gives a section's keys, their types, ranges and defaults, and its
 * reference page. */
#pragma once

#include "gateway/base/clock.h"
#include "gateway/base/net.h"
#include "gateway/config/ini.h"

struct key {
    const char *name; /* NULL ends a table */
    const struct key_type *type;
    size_t offset, size;
    const char *fallback; /* the default, as a user would write it; NULL leaves the field alone */
    bool required;
    bool takes_all;             /* no other key of its section is reported as unknown */
    double min, max;            /* of a number; seconds for a duration; max is bytes for a text */
    const char *const *choices; /* ended by NULL */
    const char *doc;
};

/* Starts a row whose key is named after its field: {KEY(struct x, socket, key_integer), ...} */
#define KEY(owner, field, kind) NAMED_KEY(#field, owner, field, kind)
#define NAMED_KEY(key_name, owner, field, kind)                            \
    .name = (key_name), .type = &(kind), .offset = offsetof(owner, field), \
    .size = sizeof(__typeof__(((owner *)0)->field))
#define CHOICES(...) .choices = ((const char *const[]){__VA_ARGS__, NULL})

/* The text of one value, for a key_type to parse. */
struct key_input {
    const struct key *key;
    const char *text;
    unsigned line;
    struct arena *arena;
    struct diag *diag;
};

struct key_type {
    size_t size;      /* of the field */
    const char *form; /* for the reference page; NULL lists the choices */
    bool (*parse)(const struct key_input *input, void *field);
};

struct integer_list {
    const uint32_t *items;
    size_t count;
};

struct real_list {
    const double *items;
    size_t count;
};

extern const struct key_type key_text;     /* const char *: printable UTF-8 */
extern const struct key_type key_path;     /* const char *: taken from the file's own folder */
extern const struct key_type key_flag;     /* bool */
extern const struct key_type key_choice;   /* an enum or unsigned: the index in `choices` */
extern const struct key_type key_integer;  /* uint32_t: decimal, or hexadecimal with 0x */
extern const struct key_type key_real;     /* double; any finite value if min == max */
extern const struct key_type key_duration; /* nanos; the word in `choices`, if any, is NEVER */
extern const struct key_type key_size;     /* uint64_t: bytes, from 500M or 2G; needs a max */
extern const struct key_type key_integers; /* struct integer_list */
extern const struct key_type key_reals;    /* struct real_list */
extern const struct key_type key_listen;   /* struct endpoint: [ADDRESS:]PORT */
extern const struct key_type key_networks; /* struct cidr_list */

/* Fills `settings` from the section, or with defaults. False if this table met an error. */
bool keys_read(const struct key *table, struct section *section, void *settings,
               struct arena *arena, struct diag *diag);

/* Reports the entries that no table took. `tables`, ended by NULL, supply the suggestions. */
void keys_refuse_unknown(const struct key *const *tables, const struct section *section,
                         struct diag *diag);

/* The reference page's table, in Markdown, for `tables` ended by NULL. */
void keys_print(const struct key *const *tables, FILE *out);

/* Helpers for writing a key_type. */

/* Reports "KEY: `cause and remedy`" and returns false. */
bool key_refuse(const struct key_input *input, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

enum { KEY_MAX_ITEMS = 64 };

/* Parses each item of a list with `parse`. Spaces and commas divide items, except inside round
 * brackets. Returns the array, or NULL after an error. */
void *key_parse_list(const struct key_input *input, size_t item_size,
                     bool (*parse)(const struct key_input *, void *), size_t *count);

/* False, with an error, if the text has a comma between two digits. */
bool key_refuse_decimal_comma(const struct key_input *input);

/* Reads the decimal number at the start of `text`. Returns what follows it, or NULL. */
const char *scan_real(const char *text, double *value);

/* Reads a whole text such as 500M or 2 GB, in powers of 1000; or 2GiB, in powers of 1024. */
bool scan_size(const char *text, double *bytes);
