/* The tokenizer: a file's text as sections and entries, each with its line. */
#pragma once

#include "gateway/base/alloc.h"
#include "gateway/base/diag.h"

#include <stdint.h>

struct ini_entry {
    struct ini_entry *next;
    const char *key;          /* in lower case */
    const char *value;        /* without its comment, quotes and outer spaces */
    const char *hash_comment; /* what follows a # that ends an unquoted value; or NULL */
    unsigned line;
    bool taken;         /* by a key table */
    bool decimal_comma; /* it is a cell of a table that may write fractions so */
    bool has_folder;    /* it is a path, and has been made to start at the first file's folder */
};

struct section {
    struct section *next;
    const char *kind; /* in lower case */
    const char *name; /* "" if it has none */
    struct ini_entry *entries;
    unsigned line;
    unsigned template_line; /* of the [template] or [instruments] that it takes keys from; or 0 */
    /* For a row of a table: an entry for each heading, whose `line` is its column. */
    const struct section *columns;
};

/* Returns the first section, in `arena`. Bad lines are reported and left out. */
struct section *ini_parse(const char *text, size_t length, struct arena *arena, struct diag *diag);

/* The same for one of several files. It counts on from the lines and sections before it. */
struct ini_count {
    unsigned lines;
    size_t sections;
};

struct section *ini_parse_next(const char *text, size_t length, struct ini_count *count,
                               struct arena *arena, struct diag *diag);

/* The first section of a kind, from `section` on; or NULL. */
struct section *sections_find(struct section *section, const char *kind);
size_t sections_count(struct section *sections, const char *kind);

#define FOR_SECTIONS(each, sections, kind)                                \
    for (struct section * (each) = sections_find(sections, kind); (each); \
         (each) = sections_find((each)->next, kind))

/* The entry for `key`, or NULL. */
struct ini_entry *section_find(const struct section *section, const char *key);

/* The line of `key`, or of the heading if the key is not there. */
unsigned section_line(const struct section *section, const char *key);

/* For a row of a table, the line of the cell under `key`, even an empty one; `name` is such a key.
 * Otherwise the line of the heading. */
unsigned section_cell_line(const struct section *section, const char *key);

/* Appends a copy of the entry, and returns that. */
struct ini_entry *section_add(struct section *section, const struct ini_entry *entry,
                              struct arena *arena);

/* Unlinks the entry for `key` and returns it; or NULL. */
struct ini_entry *section_remove(struct section *section, const char *key);

struct section *section_copy(const struct section *section, struct arena *arena);

/* Adds a section's meaning to `hash`, whatever its layout and the order of its keys. `ignored`
 * is NULL, or keys to leave out, ended by NULL. */
uint64_t section_hash(uint64_t hash, const struct section *section, const char *const *ignored);
