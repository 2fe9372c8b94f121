/* The two helpers of `lwgate pin`. */
#pragma once

#include "gateway/config/ini.h"
#include "gateway/storage/numbering.h"

/* assign.c: chooses the permanent number of each driver, instrument or channel. That is the one
 * under which the state folder knows it, or else one that has never been used. */

struct pin_item {
    const char *name, *meaning;
    const struct section *section; /* that has or gets its `number`; NULL if there is none yet */
    uint32_t in_file;              /* the number that the file gives it now */
    bool is_explicit;              /* the file sets that number with a key */
    bool parent_is_new;            /* its driver or instrument is new, so it counts as new too */
    /* The outcome. */
    uint32_t number;
    bool known;
};

/* `record` may be empty. New numbers start no lower than `first_new`. False if the numbers have run
 * out. */
bool pin_assign_numbers(struct pin_item *items, size_t count, enum number_kind kind,
                        const struct numbering *record, uint32_t first_new);

/* editor.c: changes numbers in a configuration's text, and leaves every other byte as it is. */

/* Borrows `text`, whose lines the sections and entries below refer to. */
struct pin_editor *editor_new(const char *text);

/* Returns the new text, for the caller to free. */
char *editor_finish(struct pin_editor *editor);

/* Changes the section's `number`, or adds one under its heading. */
void editor_set_number(struct pin_editor *editor, const struct section *section, uint32_t number);

/* Adds a [channel] section at the end. */
void editor_add_channel(struct pin_editor *editor, const char *name, uint32_t number);

/* Empties a line, so that the others keep their numbers. */
void editor_blank(struct pin_editor *editor, unsigned line);
