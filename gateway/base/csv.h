/* CSV that a spreadsheet opens safely: text stays in its cell, and never becomes a formula. */
#pragma once

#include <stdbool.h>
#include <stdio.h>

enum csv_style {
    CSV_DECIMAL_POINT, /* 1.5,2.5 */
    CSV_DECIMAL_COMMA, /* 1,5;2,5 */
};

/* How a cell holds quotes and separators. */
enum csv_escape {
    CSV_QUOTE,
    CSV_REPLACE, /* by '_', for rows that a power cut may end inside a quote */
};

#define CSV_CELL_SIZE(text_size) (2 * (text_size) + 3)

static inline char csv_separator(enum csv_style style)
{
    return style == CSV_DECIMAL_COMMA ? ';' : ',';
}

/* Returns `cell`, which has room for CSV_CELL_SIZE(strlen(text) + 1) bytes. */
char *csv_cell(char *cell, const char *text, enum csv_escape escape);

/* Gives a number that printf wrote the style's decimal sign. Returns `number`. */
char *csv_localise(char *number, enum csv_style style);

/* Prints rows, a cell at a time. Set `out` and `style`, and zero the rest. */
struct csv {
    FILE *out;
    enum csv_style style;
    bool in_row;
};

void csv_text(struct csv *csv, const char *text);

/* `format` is printf's for one double. NaN leaves the cell empty. */
void csv_number(struct csv *csv, const char *format, double number);
void csv_end_row(struct csv *csv);

/* A whole row, from names that are joined by commas. */
void csv_heading(struct csv *csv, const char *names);
