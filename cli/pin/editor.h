/* Changes numbers in a configuration's text, and leaves every other byte as it is. */
#pragma once

#include "gateway/config/ini.h"

/* Borrows `text`, whose lines the sections and entries below refer to. */
struct editor *editor_new(const char *text);

/* Returns the new text, for the caller to free. */
char *editor_finish(struct editor *editor);

/* Changes the section's `number`, or adds one under its heading. */
void editor_set_number(struct editor *editor, const struct section *section, uint32_t number);

/* Adds a [channel] section at the end. */
void editor_add_channel(struct editor *editor, const char *name, uint32_t number);

/* Empties a line, so that the others keep their numbers. */
void editor_blank(struct editor *editor, unsigned line);
