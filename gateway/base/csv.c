#include "gateway/base/csv.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"

/* Both separators count in either style, since a spreadsheet splits at the one of its country. */
static const char special[] = ",;\"\t\r\n";

/* Spreadsheets pass over leading blanks before they look for a formula. */
static bool looks_like_formula(const char *text)
{
    char first = text[strspn(text, " \t\r\n")];
    return first && strchr("=+-@", first);
}

char *csv_cell(char *cell, const char *text, enum csv_escape escape)
{
    char *end = cell;
    bool quoted = escape == CSV_QUOTE && strpbrk(text, special);
    if (quoted)
        *end++ = '"';
    if (looks_like_formula(text))
        *end++ = '\'';
    for (; *text; text++) {
        if (quoted && *text == '"')
            *end++ = '"';
        bool unsafe = !quoted && (strchr(special, *text) || (unsigned char)*text < ' ');
        *end++ = (char)(unsafe ? '_' : *text);
    }
    if (quoted)
        *end++ = '"';
    *end = '\0';
    return cell;
}

char *csv_localise(char *number, enum csv_style style)
{
    char *point = style == CSV_DECIMAL_COMMA ? strchr(number, '.') : NULL;
    if (point)
        *point = ',';
    return number;
}

static void print_cell(struct csv *csv, const char *cell)
{
    if (csv->in_row)
        fputc(csv_separator(csv->style), csv->out);
    csv->in_row = true;
    fputs(cell, csv->out);
}

void csv_text(struct csv *csv, const char *text)
{
    char *cell = xcalloc(1, CSV_CELL_SIZE(strlen(text) + 1));
    print_cell(csv, csv_cell(cell, text, CSV_QUOTE));
    free(cell);
}

void csv_number(struct csv *csv, const char *format, double number)
{
    char cell[400] = ""; /* the largest double, written out */
    if (!isnan(number))
        snprintf(cell, sizeof cell, format, number);
    print_cell(csv, csv_localise(cell, csv->style));
}

void csv_end_row(struct csv *csv)
{
    fputc('\n', csv->out);
    csv->in_row = false;
}

void csv_heading(struct csv *csv, const char *names)
{
    for (; *names; names++)
        fputc(*names == ',' ? csv_separator(csv->style) : *names, csv->out);
    csv_end_row(csv);
}
