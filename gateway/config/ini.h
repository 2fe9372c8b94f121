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
    bool taken; /* by a key table */
};

struct section {
    struct section *next;
    const char *kind; /* in lower case */
    const char *name; /* "" if it has none */
    struct ini_entry *entries;
    unsigned line;
};

/* Returns the first section, in `arena`. Bad lines are reported and left out. */
struct section *ini_parse(const char *text, size_t length, struct arena *arena, struct diag *diag);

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

struct section *section_copy(const struct section *section, struct arena *arena);

/* Adds a section's meaning to `hash`, whatever its layout and the order of its keys. `ignored`
 * is NULL, or keys to leave out, ended by NULL. */
uint64_t section_hash(uint64_t hash, const struct section *section, const char *const *ignored);
