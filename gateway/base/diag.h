/* Findings about one file, each worded "cause; remedy" and printed as FILE:LINE: text. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

enum diag_level { DIAG_NOTE, DIAG_WARNING, DIAG_ERROR };

struct diag {
    const char *file;   /* borrowed; set it, and zero the rest */
    bool without_lines; /* for text that the user did not write as a file */
    struct diag_item *items;
    size_t count;
    size_t errors;
    size_t left_out; /* findings beyond the bound */
};

/* Always returns false, for `return diag_error(...)`. */
bool diag_add(struct diag *diag, enum diag_level level, unsigned line, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

#define diag_error(diag, line, ...) diag_add(diag, DIAG_ERROR, line, __VA_ARGS__)
#define diag_warning(diag, line, ...) diag_add(diag, DIAG_WARNING, line, __VA_ARGS__)
#define diag_note(diag, line, ...) diag_add(diag, DIAG_NOTE, line, __VA_ARGS__)

/* Each writes the findings in the order of their lines, and forgets them. */
void diag_print(struct diag *diag, FILE *out);
void diag_log(struct diag *diag);

/* The text of the first error, valid until the findings are forgotten; `line` may be NULL. */
const char *diag_first_error(const struct diag *diag, unsigned *line);

void diag_clear(struct diag *diag);
