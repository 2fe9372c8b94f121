/* Findings about a file, and the files that it names, each worded "cause; remedy" and printed as
 * FILE:LINE: text. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

enum diag_level { DIAG_NOTE, DIAG_WARNING, DIAG_ERROR };

/* Several files share one numbering of lines, so that one number tells the file, the line and, in
 * a table, the column. The first file's lines keep their own numbers. */
struct line_range {
    const char *path;   /* as it is opened and shown */
    const char *folder; /* from the first file's folder: "", or ending in a slash */
    unsigned first;     /* the number of its first line */
    unsigned step;      /* to the next line: 1, or in a table one more than its columns */
};

struct line_map {
    struct line_range *ranges; /* in rising order */
    size_t count;
};

struct diag {
    const char *file;   /* borrowed; set it, and zero the rest */
    bool without_lines; /* for text that the user did not write as a file */
    /* Borrowed; NULL for one plain file. With it a line may serve thousands of instruments, so
     * only the first few of the findings that are alike are kept. */
    const struct line_map *lines;
    /* While a section with a template is read: findings at its heading count as alike to those
     * at the other headings with this template. */
    unsigned heading_line, template_line;
    struct diag_item *items;
    struct diag_groups *groups;
    size_t kept_errors;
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

struct diag_place {
    char text[300];
};

/* For a finding at `from` that speaks of another line: "line 7", or "line 7 of FILE". */
struct diag_place diag_place(const struct diag *diag, unsigned line, unsigned from);

/* "FILE:7", or "FILE:7: column 3". */
struct diag_place diag_origin(const struct diag *diag, unsigned line);

/* The `folder` of the file that has this line. */
const char *diag_folder(const struct diag *diag, unsigned line);

/* Each writes the findings in the order of their lines, and forgets them. */
void diag_print(struct diag *diag, FILE *out);
void diag_log(struct diag *diag);

/* The text of the first error, valid until the findings are forgotten; `line` may be NULL. */
const char *diag_first_error(const struct diag *diag, unsigned *line);

void diag_clear(struct diag *diag);
