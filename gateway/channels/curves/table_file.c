/* A table of two columns, as spreadsheets and people save it. Whatever could be read in two ways
 * is refused. */
#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/file.h"
#include "gateway/channels/curves/cell.h"
#include "gateway/channels/curves/curve.h"
#include "proto/bytes.h"

/* In the order in which they are tried. */
#define SEPARATORS ";\t|, "

enum { CELL_SIZE = 80, CELLS_KEPT = 3 };

/* The first cells of a line that are not empty. */
struct row {
    char cells[CELLS_KEPT][CELL_SIZE];
    struct cell_number numbers[CELLS_KEPT];
    bool is_number[CELLS_KEPT];
    unsigned columns[CELLS_KEPT];
    size_t count;
};

struct reader {
    char separator;
    struct curve_point *points;
    unsigned *lines;
    size_t count;
    unsigned columns[2];         /* of the first point */
    bool is_decimal[MARK_COUNT]; /* beyond doubt, somewhere */
    struct {
        unsigned line;
        char cell[CELL_SIZE];
    } first_doubt[MARK_COUNT];
    struct curve_error *error;
};

static const struct {
    const char *text;
    char plain;
} look_alikes[] = {
    {"\r\n", '\n'},  {"\r", '\n'},    {"\u00A0", ' '},
    {"\u2009", ' '}, {"\u202F", ' '}, {"\xA0", ' '}, /* the last in a Windows code page */
    {"\u2212", '-'}, {"\u2013", '-'}, {"\u2019", '\''},
};

/* Passes over one character, or one byte of it, and returns what stands for it in ASCII. */
static char take_plain(const char **text)
{
    for (size_t i = 0; i < ARRAY_LEN(look_alikes); i++) {
        size_t length = strlen(look_alikes[i].text);
        if (**text == *look_alikes[i].text && strncmp(*text, look_alikes[i].text, length) == 0) {
            *text += length;
            return look_alikes[i].plain;
        }
    }
    unsigned char byte = (unsigned char)*(*text)++;
    return (char)(byte < 0x80 ? byte : '?');
}

static char *plain_text(const char *bytes, size_t length)
{
    char *text = file_decode(bytes, length), *end = text;
    for (const char *next = text; *next;)
        *end++ = take_plain(&next);
    *end = '\0';
    return text;
}

/* Copies a cell without its quotes and outer spaces. Returns where it ends. */
static const char *read_cell(const char *text, char separator, char cell[CELL_SIZE])
{
    size_t length = 0;
    for (bool quoted = false; *text && *text != '\n' && (quoted || *text != separator); text++) {
        quoted ^= *text == '"';
        if (*text != '"' && (length || !isblank((unsigned char)*text)) && length < CELL_SIZE - 1)
            cell[length++] = *text;
    }
    while (length && isblank((unsigned char)cell[length - 1]))
        length--;
    cell[length] = '\0';
    return text;
}

static struct row read_row(const char *line, char separator)
{
    struct row row = {0};
    for (unsigned column = 0; row.count < CELLS_KEPT; column++) {
        char *cell = row.cells[row.count];
        line = read_cell(line, separator, cell);
        if (*cell == '#')
            break;
        /* Runs of blanks only line the numbers up. */
        row.columns[row.count] = isblank((unsigned char)separator) ? 0 : column;
        /* `1,5 200` is 1.5 and 200, not 1 and 5 200. */
        row.is_number[row.count] = !(separator == ',' && strchr(cell, ' ')) &&
                                   cell_read_number(cell, &row.numbers[row.count]);
        row.count += *cell != '\0';
        if (*line++ != separator)
            break;
    }
    return row;
}

static bool is_point(const struct row *row)
{
    return row->count >= 2 && row->is_number[0] && row->is_number[1];
}

static const char *next_line(const char *line)
{
    line += strcspn(line, "\n");
    return line + (*line == '\n');
}

/* The one that makes a point of the most lines, so that no title can mislead. */
static char find_separator(const char *text)
{
    char best = SEPARATORS[0];
    size_t most = 0;
    for (const char *separator = SEPARATORS; *separator; separator++) {
        size_t points = 0;
        for (const char *line = text; *line; line = next_line(line)) {
            struct row row = read_row(line, *separator);
            points += is_point(&row);
        }
        if (points > most)
            best = *separator;
        most = MAX(most, points);
    }
    return best;
}

/* Not a first point that has been mistyped. */
static bool is_title(const struct row *row)
{
    bool has_number = row->is_number[0] || (row->count > 1 && row->is_number[1]);
    return !has_number || !strchr("0123456789+-.,", row->cells[0][0]);
}

/* The last title may instead be a first point that is not a number, which is worth a warning. */
static bool take_title(struct reader *reader, const struct row *row, unsigned line)
{
    *reader->error = (struct curve_error){0};
    if (row->count < 2)
        return true;
    if (row->is_number[1])
        curve_refuse(reader->error, line,
                     "'%.40s' is not a number, so this line is taken for a title; if it is one, "
                     "start it with #",
                     row->cells[0]);
    return strncasecmp(row->cells[1], "raw", 3) != 0 || strncasecmp(row->cells[0], "raw", 3) == 0 ||
           curve_refuse(reader->error, line,
                        "the second column is named '%.40s'; put the raw values first",
                        row->cells[1]);
}

static void note_mark(struct reader *reader, const struct row *row, size_t index, unsigned line)
{
    const struct cell_number *number = &row->numbers[index];
    reader->is_decimal[number->mark] |= !number->doubtful;
    if (!number->doubtful || reader->first_doubt[number->mark].line)
        return;
    reader->first_doubt[number->mark].line = line;
    memcpy(reader->first_doubt[number->mark].cell, row->cells[index], CELL_SIZE);
}

static bool check_row(const struct reader *reader, const struct row *row, unsigned line)
{
    size_t wrong = row->is_number[0];
    if (wrong < row->count && !row->is_number[wrong])
        return curve_refuse(reader->error, line,
                            "'%.40s' is not a number; correct it, or start a comment with #",
                            row->cells[wrong]);
    if (row->count < 2)
        return curve_refuse(reader->error, line,
                            "it has only one number; give a raw value, and what it stands for");
    if (row->count > 2 && row->is_number[2])
        return curve_refuse(
            reader->error, line,
            "it has more than two numbers; keep the columns of the raw value and of "
            "what it stands for, and with decimal commas divide them by semicolons");
    return !reader->count || memcmp(row->columns, reader->columns, sizeof reader->columns) == 0 ||
           curve_refuse(reader->error, line,
                        "its numbers are in other columns than those above; line them up");
}

static bool take_row(struct reader *reader, const struct row *row, unsigned line)
{
    if (!row->count)
        return true;
    if (!reader->count && is_title(row))
        return take_title(reader, row, line);
    if (!check_row(reader, row, line))
        return false;
    note_mark(reader, row, 0, line);
    note_mark(reader, row, 1, line);
    memcpy(reader->columns, row->columns, sizeof reader->columns);
    reader->lines[reader->count] = line;
    reader->points[reader->count++] =
        (struct curve_point){row->numbers[0].value, row->numbers[1].value};
    return true;
}

/* 1,250 is a fraction if the file's other numbers say so, or else its separator does. */
static bool settle_doubt(const struct reader *reader, enum decimal_mark mark,
                         enum decimal_mark other)
{
    bool usual = (mark == MARK_COMMA) == (reader->separator == ';');
    bool settled = !reader->is_decimal[other] &&
                   (reader->is_decimal[mark] || (usual && !reader->first_doubt[other].line));
    return !reader->first_doubt[mark].line || settled ||
           curve_refuse(reader->error, reader->first_doubt[mark].line,
                        "in '%s' the %s may be a decimal mark, or may divide thousands; save the "
                        "numbers without thousands separators, and with decimal points between "
                        "commas or decimal commas between semicolons",
                        reader->first_doubt[mark].cell, mark == MARK_COMMA ? "comma" : "point");
}

const struct curve *curve_of_csv(const char *bytes, size_t length, struct arena *arena,
                                 struct curve_error *error)
{
    if (length >= 4 &&
        (memcmp(bytes, "PK\3\4", 4) == 0 || memcmp(bytes, "\xD0\xCF\x11\xE0", 4) == 0)) {
        curve_refuse(error, 0, "it is a spreadsheet's own file; save it as CSV");
        return NULL;
    }
    char *text = plain_text(bytes, length);
    size_t most = length / strlen("0 0") + 1;
    struct reader reader = {.separator = find_separator(text),
                            .points = xcalloc(most, sizeof *reader.points),
                            .lines = xcalloc(most, sizeof *reader.lines),
                            .error = error};
    *error = (struct curve_error){0};
    bool good = true;
    unsigned number = 1;
    for (const char *line = text; good && *line; line = next_line(line)) {
        struct row row = read_row(line, reader.separator);
        good = take_row(&reader, &row, number++);
    }
    good = good && settle_doubt(&reader, MARK_POINT, MARK_COMMA) &&
           settle_doubt(&reader, MARK_COMMA, MARK_POINT);
    const struct curve *curve =
        good ? curve_of_points(reader.points, reader.lines, reader.count, arena, error) : NULL;
    free(reader.points);
    free(reader.lines);
    free(text);
    return curve;
}
