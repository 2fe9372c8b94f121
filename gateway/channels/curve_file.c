/* Calibration tables from files: columns as spreadsheets and people save them, Lake Shore curves,
 * and EPICS breakpoint tables. Whatever could be read in two ways is refused. */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/spreadsheet.h"
#include "gateway/base/text.h"
#include "gateway/channels/curve.h"
#include "gateway/config/keys.h"
#include "proto/bytes.h"

enum { HEADING_SIZE = 80, NO_COLUMN = SPREADSHEET_MAX_COLUMNS };

struct reader {
    struct spreadsheet *sheet;
    /* NULL for a pair: a file with only two columns of numbers, wherever they stand. */
    const char *const *wanted;
    bool swapped; /* a pair whose second column is the raw one */
    bool columns_are_given;
    struct curve_point *points;
    unsigned *lines;

    /* What one pass over the file has found. */
    struct findings {
        size_t count;
        size_t columns[2];
        size_t layout; /* of the first point, which the others must share */
        char headings[2][HEADING_SIZE];
        size_t heading_count;   /* of cells in that row */
        bool has_plain_heading; /* that is not a comment */
        struct decimal_marks marks;
        struct curve_error error, warning;
    } found;
};

static bool is_number(const struct spreadsheet *sheet, size_t column)
{
    struct cell_number number;
    return spreadsheet_number(sheet, column, &number);
}

/* The first column from this one on whose cell is not empty. */
static size_t next_filled(const struct spreadsheet *sheet, size_t column)
{
    while (column < sheet->count && !*sheet->cells[column])
        column++;
    return column;
}

/* From 1; 0 for a heading. */
static size_t column_number(const char *name)
{
    return name[strspn(name, "0123456789")] ? 0 : MIN(strtoul(name, NULL, 10), NO_COLUMN);
}

static void find_columns(const struct reader *reader, size_t columns[2])
{
    columns[0] = reader->wanted ? reader->found.columns[0] : next_filled(reader->sheet, 0);
    columns[1] =
        reader->wanted ? reader->found.columns[1] : next_filled(reader->sheet, columns[0] + 1);
}

static void find_named_columns(struct reader *reader)
{
    size_t columns[2];
    for (size_t i = 0; i < 2; i++) {
        columns[i] = column_number(reader->wanted[i]) - 1;
        if (columns[i] == SIZE_MAX &&
            spreadsheet_find_heading(reader->sheet, reader->wanted[i], &columns[i]) != 1)
            return;
    }
    memcpy(reader->found.columns, columns, sizeof columns);
}

static bool has_letter(const char *text)
{
    while (*text && !isalpha((unsigned char)*text) && (unsigned char)*text < 0x80)
        text++;
    return *text;
}

/* The last row with words over both columns is the heading. Programs often make it a comment. */
static void take_heading(struct reader *reader)
{
    struct spreadsheet *sheet = reader->sheet;
    struct findings *found = &reader->found;
    bool is_comment = *sheet->cells[0] == '#';
    sheet->cells[0] += strspn(sheet->cells[0], "# ");
    if (sheet->separator == ' ' && !*sheet->cells[0])
        memmove(sheet->cells, sheet->cells + 1, --sheet->count * sizeof *sheet->cells);
    spreadsheet_join_headings(sheet);
    if (reader->wanted)
        find_named_columns(reader);
    size_t columns[2];
    find_columns(reader, columns);
    if (!has_letter(spreadsheet_cell(sheet, columns[0])) ||
        !has_letter(spreadsheet_cell(sheet, columns[1])) ||
        (is_comment && found->has_plain_heading))
        return;
    for (size_t i = 0; i < 2; i++)
        text_format(found->headings[i ^ reader->swapped], HEADING_SIZE, "%s",
                    sheet->cells[columns[i]]);
    found->heading_count = sheet->count;
    found->has_plain_heading = !is_comment;
}

/* Not a first point that has been mistyped. */
static bool is_title(const struct spreadsheet *sheet, const size_t columns[2])
{
    int numbers = is_number(sheet, columns[0]) + is_number(sheet, columns[1]);
    return !numbers ||
           (numbers == 1 && !strchr("0123456789+-.,", *sheet->cells[next_filled(sheet, 0)]));
}

/* The last title may instead be a first point that is not a number, which is worth a warning. */
static void check_title(struct reader *reader, const size_t columns[2])
{
    const struct spreadsheet *sheet = reader->sheet;
    const char *first = spreadsheet_cell(sheet, columns[0]);
    const char *second = spreadsheet_cell(sheet, columns[1]);
    if (!reader->columns_are_given && strncasecmp(second, "raw", 3) == 0 &&
        strncasecmp(first, "raw", 3) != 0)
        curve_refuse(&reader->found.error, sheet->line,
                     "the second column is named '%.40s'; put the raw values first, or add "
                     "table_columns = 2 1",
                     second);
    reader->found.warning.line = 0;
    for (size_t i = 0; i < 2; i++)
        if (is_number(sheet, columns[i]))
            curve_refuse(&reader->found.warning, sheet->line,
                         "'%.40s' is not a number, so this line is taken for a title; if it is "
                         "one, start it with #",
                         i ? first : second);
}

/* A number that is equal for rows whose numbers stand in the same columns. Blanks may only line
 * the numbers up, and then a missing number moves those after it. */
static size_t layout_of(const struct reader *reader, const size_t columns[2])
{
    const struct spreadsheet *sheet = reader->sheet;
    if (!isblank((unsigned char)sheet->separator))
        return columns[0] * NO_COLUMN + columns[1];
    size_t numbers = 0, last = MAX(columns[0], columns[1]);
    for (size_t i = 0;
         reader->wanted && (i <= last || (sheet->separator == ' ' && is_number(sheet, i))); i++)
        numbers += is_number(sheet, i);
    return numbers;
}

/* As in 1,5,2,5 under a heading of two columns. */
static bool has_split_numbers(const struct reader *reader)
{
    const struct spreadsheet *sheet = reader->sheet;
    size_t headings = reader->found.heading_count;
    bool suspect = sheet->separator == ',' && headings && is_number(sheet, headings);
    for (size_t i = 0; suspect && i < sheet->count; i++)
        suspect = !strpbrk(sheet->cells[i], ".,");
    return suspect;
}

static bool check_row(const struct reader *reader, const size_t columns[2],
                      struct curve_error *error)
{
    const struct spreadsheet *sheet = reader->sheet;
    size_t wrong = columns[is_number(sheet, columns[0])];
    if (!*spreadsheet_cell(sheet, wrong))
        return reader->wanted ? curve_refuse(error, sheet->line,
                                             "column %zu is empty; fill it in, or correct "
                                             "table_columns",
                                             wrong + 1)
                              : curve_refuse(error, sheet->line,
                                             "it has only one number; give a raw value, and what "
                                             "it stands for");
    if (!is_number(sheet, wrong))
        return curve_refuse(error, sheet->line,
                            "'%.40s' is not a number; correct it, or start a comment with #",
                            sheet->cells[wrong]);
    if (!reader->wanted && is_number(sheet, next_filled(sheet, columns[1] + 1)))
        return curve_refuse(error, sheet->line,
                            "it has more than two numbers; name the column of the raw value and "
                            "of what it stands for, as in table_columns = 2 1, and with decimal "
                            "commas divide the columns by semicolons");
    if (reader->wanted && has_split_numbers(reader))
        return curve_refuse(error, sheet->line,
                            "it has more numbers than the heading has columns; with decimal "
                            "commas divide the columns by semicolons");
    return !reader->found.count || layout_of(reader, columns) == reader->found.layout ||
           curve_refuse(error, sheet->line,
                        "its numbers are in other columns than those above; line them up");
}

/* Words between spaces are headings only if there is one for each column. */
static void check_heading_count(struct reader *reader)
{
    struct findings *found = &reader->found;
    if (reader->sheet->separator != ' ' ||
        (found->heading_count <= reader->sheet->count && found->heading_count >= found->layout))
        return;
    *found->headings[0] = *found->headings[1] = '\0';
    if (reader->wanted && !(column_number(reader->wanted[0]) && column_number(reader->wanted[1])))
        curve_refuse(&found->error, reader->sheet->line,
                     "the words above it do not match its columns one for one; give "
                     "table_columns as numbers");
}

static void add_point(struct reader *reader, const double pair[2], unsigned line)
{
    reader->lines[reader->found.count] = line;
    reader->points[reader->found.count++] =
        (struct curve_point){pair[reader->swapped], pair[!reader->swapped]};
}

/* A spreadsheet writes #N/A or #DIV/0! for a cell that it could not work out. */
static bool is_error_cell(const char *cell)
{
    size_t length = strspn(cell, "#/0ABCDEFGHIJKLMNOPQRSTUVWXYZ");
    return strcmp(cell, "#N/A") == 0 || (length > 1 && cell[length] && strchr("!?", cell[length]));
}

/* Leaves out the cells from a # on. */
static void cut_comment(struct reader *reader)
{
    struct spreadsheet *sheet = reader->sheet;
    size_t column = 0;
    while (column < sheet->count && *sheet->cells[column] != '#')
        column++;
    if (column < sheet->count && column == next_filled(sheet, 0) &&
        is_error_cell(sheet->cells[column]))
        curve_refuse(&reader->found.warning, sheet->line,
                     "'%.40s' is a spreadsheet's error, and its row is left out; correct the "
                     "cell, or remove the row",
                     sheet->cells[column]);
    sheet->count = column;
}

/* Points are still counted after an error, since their count chooses the separator. */
static void take_row(struct reader *reader)
{
    struct spreadsheet *sheet = reader->sheet;
    struct findings *found = &reader->found;
    size_t all_cells = sheet->count, columns[2];
    cut_comment(reader);
    find_columns(reader, columns);
    bool is_empty = next_filled(sheet, 0) == sheet->count;
    if (!found->count && (is_empty || is_title(sheet, columns))) {
        if (!is_empty)
            check_title(reader, columns);
        sheet->count = all_cells;
        take_heading(reader);
        return;
    }
    if (is_empty)
        return;
    if (!found->error.line)
        check_row(reader, columns, &found->error);
    if (!is_number(sheet, columns[0]) || !is_number(sheet, columns[1]))
        return;
    if (!found->count) {
        found->layout = layout_of(reader, columns);
        check_heading_count(reader);
    }
    double pair[2];
    for (size_t i = 0; i < 2; i++)
        pair[i] = spreadsheet_take_number(sheet, columns[i], &found->marks);
    add_point(reader, pair, sheet->line);
}

static size_t read_rows(struct spreadsheet *sheet, void *context)
{
    struct reader *reader = context;
    reader->found = (struct findings){.columns = {NO_COLUMN, NO_COLUMN}};
    if (reader->wanted)
        find_named_columns(reader); /* which finds numbers without any row */
    while (spreadsheet_next_row(sheet))
        take_row(reader);
    return reader->found.count;
}

static bool read_columns(struct reader *reader, const char *const *wanted, bool swapped)
{
    struct curve_error *error = &reader->found.error;
    reader->wanted = wanted;
    reader->swapped = swapped;
    spreadsheet_find_separator(reader->sheet, read_rows, reader);
    read_rows(reader->sheet, reader);
    if (!error->line)
        error->line = spreadsheet_doubtful_line(reader->sheet, &reader->found.marks, error->text,
                                                sizeof error->text);
    if (wanted && !reader->found.count)
        return curve_refuse(
            error, 0,
            "no row has numbers, without units, in both of the columns '%.30s' and '%.30s'; in "
            "table_columns count the columns from 1, or give headings that come "
            "once each in one row",
            wanted[0], wanted[1]);
    if (wanted && reader->found.columns[0] == reader->found.columns[1])
        return curve_refuse(error, 0, "table_columns gives the same column twice; give two");
    return !error->line && reader->found.count;
}

/* What follows `start` at the start of a line, after blanks; or NULL. Sets its line. */
static const char *find_line(const char *text, const char *start, unsigned *line)
{
    for (*line = 1;; text++, ++*line) {
        text += strspn(text, " \t\"");
        if (strncasecmp(text, start, strlen(start)) == 0)
            return text + strlen(start) + strspn(text + strlen(start), " \t\",;");
        text = strchr(text, '\n');
        if (!text)
            return NULL;
    }
}

/* Lake Shore curves (.340 and .330): a header, then rows of a number, sensor units and kelvin. */

#define MAX_LOG_KELVIN 4 /* their instruments end at 10,000 K */

static const struct lake_shore_format {
    const char *name, *raw_unit;
    double raw_divisor;
    bool log_raw, log_value;
} lake_shore_formats[] = {
    [1] = {"mV/K", "V", 1000, false, false},       [2] = {"V/K", "V", 1, false, false},
    [3] = {"ohm/K", "ohm", 1, false, false},       [4] = {"log ohm/K", "ohm", 1, true, false},
    [5] = {"log ohm/log K", "ohm", 1, true, true},
};

/* The words in brackets after the number must not contradict it. */
static const struct lake_shore_format *find_format(const char *text, unsigned line,
                                                   struct curve_error *error)
{
    char words[80];
    unsigned long number = strtoul(text, NULL, 10);
    text_format(words, sizeof words, "%.*s", (int)strcspn(text, "\n"), text);
    if (!number || number >= ARRAY_LEN(lake_shore_formats)) {
        curve_refuse(error, line,
                     "the data format '%s' is not known; use a curve in one of Lake Shore's "
                     "formats 1 to 5, which have straight lines between their points",
                     words);
        return NULL;
    }
    const struct lake_shore_format *format = &lake_shore_formats[number];
    const char *log = strcasestr(words, "log");
    bool milli = strcasestr(words, "mV") || strcasestr(words, "milli");
    bool ohms = strcasestr(words, "ohm"), volts = milli || strcasestr(words, "volt");
    if ((!ohms && !volts) ||
        (ohms == (*format->raw_unit == 'o') && milli == (format->raw_divisor != 1) &&
         !!log == format->log_raw && (log && strcasestr(log + 1, "log")) == format->log_value))
        return format;
    curve_refuse(error, line, "it says '%s', but format %lu is %s; correct the number or the words",
                 words, number, format->name);
    return NULL;
}

static void check_lake_shore_header(struct reader *reader, size_t rows)
{
    unsigned line;
    const char *method = find_line(reader->sheet->text, "Interpolation Method:", &line);
    if (method && strncasecmp(method, "Straight", strlen("Straight")) != 0)
        curve_refuse(&reader->found.warning, line,
                     "its points are meant for another interpolation than our straight lines; use "
                     "the sensor's .340 file");
    const char *count = find_line(reader->sheet->text, "Number of Breakpoints:", &line);
    size_t promised = count ? strtoul(count, NULL, 10) : rows;
    if (promised != rows && promised != reader->found.count)
        curve_refuse(&reader->found.warning, line,
                     "it should have %zu points, but has %zu; copy the file again, or correct "
                     "this line",
                     promised, reader->found.count);
}

static bool read_lake_shore(struct reader *reader, const char *const *wanted, struct curve *table)
{
    static const char *const usual[] = {"2", "3"};
    struct findings *found = &reader->found;
    for (char *tab = reader->sheet->text; (tab = strchr(tab, '\t'));)
        *tab = ' ';
    bool good = read_columns(reader, wanted ? wanted : usual, false);
    if (wanted && (found->columns[0] != 1 || found->columns[1] != 2))
        return curve_refuse(&found->error, 0,
                            "a Lake Shore curve has its columns in a fixed order; remove "
                            "table_columns, or write table_columns = 2 3");
    unsigned line;
    const char *text = find_line(reader->sheet->text, "Data Format:", &line);
    const struct lake_shore_format *format = find_format(text, line, &found->error);
    if (!good || !format)
        return false;
    /* A curve that was read out of an instrument is filled up with zeros. */
    size_t rows = found->count;
    while (found->count && reader->points[found->count - 1].raw == 0 &&
           reader->points[found->count - 1].value == 0)
        found->count--;
    for (size_t i = 0; i < found->count; i++) {
        reader->points[i].raw /= format->raw_divisor;
        if (format->log_value && reader->points[i].value > MAX_LOG_KELVIN)
            return curve_refuse(&found->error, reader->lines[i],
                                "%.10g is too large for the logarithm of a temperature; if the "
                                "column is in kelvin, the data format is 4",
                                reader->points[i].value);
    }
    check_lake_shore_header(reader, rows);
    *table = (struct curve){.log_raw = format->log_raw,
                            .log_value = format->log_value,
                            .headings = {format->raw_unit, "K"},
                            .order_is_fixed = true};
    return true;
}

/* EPICS breakpoint tables: breaktable(NAME) { RAW VALUE RAW VALUE ... }, among other definitions.
 */

#define BREAKTABLE_GAPS " \t\n,\"()"

struct token {
    const char *text; /* "" at the end */
    int length;
    unsigned line;
};

static struct token next_token(struct token token)
{
    const char *text = token.text + token.length;
    while (*text && strchr(BREAKTABLE_GAPS "#", *text)) {
        token.line += *text == '\n';
        text += *text == '#' ? strcspn(text, "\n") : 1;
    }
    size_t length = *text == '{' || *text == '}' ? 1 : strcspn(text, BREAKTABLE_GAPS "#{}");
    return (struct token){text, (int)length, token.line};
}

static bool token_is(struct token token, const char *word)
{
    return (size_t)token.length == strlen(word) && memcmp(token.text, word, strlen(word)) == 0;
}

/* The name of the next table, or the end. */
static struct token next_breaktable(struct token token)
{
    do
        token = next_token(token);
    while (*token.text &&
           !(token_is(token, "breaktable") && token_is(next_token(next_token(token)), "{")));
    return next_token(token);
}

static bool read_breakpoints(struct reader *reader, struct token name)
{
    struct curve_error *error = &reader->found.error;
    double pair[2];
    size_t numbers = 0;
    struct token token = next_token(next_token(name));
    for (; *token.text && !token_is(token, "}"); token = next_token(token)) {
        if (scan_real(token.text, &pair[numbers % 2]) != token.text + token.length)
            return curve_refuse(error, token.line,
                                "'%.*s' is not a number; correct it, or start a comment with #",
                                MIN(token.length, 40), token.text);
        if (++numbers % 2 == 0)
            add_point(reader, pair, token.line);
    }
    if (!*token.text)
        return curve_refuse(error, name.line, "this table has no closing }; copy the file again");
    return numbers % 2 == 0 ||
           curve_refuse(error, token.line, "the last raw value stands for nothing; give pairs");
}

/* Of two tables with one name, EPICS takes the first. */
static bool read_breaktable(struct reader *reader, struct token first, const char *name)
{
    char names[140] = "";
    reader->found = (struct findings){0};
    for (struct token each = first; *each.text; each = next_breaktable(each)) {
        if (name ? token_is(each, name) : !*next_breaktable(first).text)
            return read_breakpoints(reader, each);
        text_append(names, sizeof names, " %.*s", each.length, each.text);
        if (!name && strlen(names) > sizeof names / 2)
            break;
    }
    if (!*names)
        return curve_refuse(&reader->found.error, 0,
                            "it has no EPICS breakpoint table; remove table_name");
    return curve_refuse(&reader->found.error, 0, "%s; set table_name to one such as%s",
                        name ? "it has no table of that name" : "it has several tables", names);
}

/* A pair of columns is tried first, since a title may say anything. */
static bool read_table(struct reader *reader, const struct curve_selection *selection,
                       struct curve *table)
{
    struct findings *found = &reader->found;
    const char *const *wanted = selection->columns[0] ? selection->columns : NULL;
    size_t raw = wanted ? column_number(wanted[0]) : 1;
    size_t value = wanted ? column_number(wanted[1]) : 2;
    bool may_be_pair = raw * value == 2;
    bool is_pair = may_be_pair && read_columns(reader, NULL, raw == 2);

    struct token name = next_breaktable((struct token){reader->sheet->text, 0, 1});
    struct token first = next_token(next_token(name));
    double number;
    bool has_point_in_title = first.line == name.line && scan_real(first.text, &number);
    table->order_is_fixed = *name.text && raw == 1;
    if (selection->name || (*name.text && (!is_pair || has_point_in_title)))
        return may_be_pair ? read_breaktable(reader, name, selection->name)
                           : curve_refuse(&found->error, 0,
                                          "a breakpoint table has only the columns 1 and 2; "
                                          "correct table_columns");
    unsigned line;
    const char *format = find_line(reader->sheet->text, "Data Format:", &line);
    if (is_pair && format && *format && strchr("145", *format))
        curve_refuse(&found->warning, line,
                     "the rows are not numbered, so this data format is not applied; number them "
                     "as in a .340 file, or start this line with #");
    if (is_pair)
        return true;
    if (format && isdigit((unsigned char)*format))
        return read_lake_shore(reader, wanted, table);
    if (!wanted)
        return !found->error.line;
    /* If both readings fail, the one that came further has found the real mistake. */
    struct curve_error as_pair = found->error;
    if (read_columns(reader, wanted, false))
        return true;
    if (as_pair.line > found->error.line)
        found->error = as_pair;
    return false;
}

const struct curve *curve_of_file(const char *bytes, size_t length,
                                  const struct curve_selection *selection, struct arena *arena,
                                  struct curve_error *error)
{
    struct reader reader = {.sheet = spreadsheet_open(bytes, length),
                            .columns_are_given = selection->columns[0]};
    if (!reader.sheet) {
        curve_refuse(error, 0, "it is a spreadsheet's own file; save it as CSV");
        return NULL;
    }
    size_t max_points = length / 2 + 1;
    reader.sheet->rows_start_with_numbers = true;
    reader.points = xcalloc(max_points, sizeof *reader.points);
    reader.lines = xcalloc(max_points, sizeof *reader.lines);
    struct curve table = {.headings = {reader.found.headings[0], reader.found.headings[1]}};
    bool good = read_table(&reader, selection, &table);
    table.points = reader.points;
    table.count = reader.found.count;
    *error = good ? reader.found.warning : reader.found.error;
    const struct curve *curve = good ? curve_of_table(table, reader.lines, arena, error) : NULL;
    free(reader.points);
    free(reader.lines);
    spreadsheet_close(reader.sheet);
    return curve;
}
