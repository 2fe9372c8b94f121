#include "gateway/base/spreadsheet.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define DIGITS "0123456789"
#define SEPARATORS ";\t|, " /* in the order in which they are tried */

enum { MAX_NUMBER = 64 };

static const struct {
    const char *text;
    char plain;
} look_alikes[] = {
    {"\r\n", '\n'},  {"\r", '\n'},    {"\u00A0", ' '}, {"\u2009", ' '},
    {"\u202F", ' '}, {"\u2212", '-'}, {"\u2013", '-'}, {"\u2019", '\''},
    {"\xA0", ' '},   {"\x96", '-'},   {"\x92", '\''}, /* the last three in a Windows code page */
};

/* The length of the UTF-8 character of several bytes that starts the text, or 0. */
static size_t multibyte_length(const unsigned char *text)
{
    size_t length = *text < 0xC2 || *text > 0xF4 ? 0 : *text < 0xE0 ? 2 : *text < 0xF0 ? 3 : 4;
    for (size_t i = 1; i < length; i++)
        if ((text[i] & 0xC0) != 0x80)
            return 0;
    return length;
}

/* Copies one character as UTF-8, and passes over it. Returns the end of the copy. */
static char *copy_character(char *out, const char **text)
{
    unsigned char byte = (unsigned char)**text;
    if (byte < 0x80 && byte != '\r')
        return mempcpy(out, (*text)++, 1);
    for (size_t i = 0; i < ARRAY_LEN(look_alikes); i++) {
        size_t length = strlen(look_alikes[i].text);
        if (strncmp(*text, look_alikes[i].text, length) == 0) {
            *text += length;
            return mempcpy(out, &look_alikes[i].plain, 1);
        }
    }
    size_t length = multibyte_length((const unsigned char *)*text);
    const char *start = *text;
    *text += MAX(length, 1);
    if (length)
        return mempcpy(out, start, length);
    /* From 0xA0 on, the Western code pages agree with Unicode. */
    const unsigned char encoded[] = {(unsigned char)(0xC0 | byte >> 6), byte & 0xBF};
    return byte < 0xA0 ? mempcpy(out, "?", 1) : mempcpy(out, encoded, sizeof encoded);
}

struct spreadsheet *spreadsheet_open(const char *bytes, size_t length)
{
    if (length >= 4 &&
        (memcmp(bytes, "PK\3\4", 4) == 0 || memcmp(bytes, "\xD0\xCF\x11\xE0", 4) == 0))
        return NULL;
    struct spreadsheet *sheet = NEW(struct spreadsheet);
    char *decoded = file_decode(bytes, length);
    char *end = sheet->text = xmalloc(2 * strlen(decoded) + 1);
    for (const char *next = decoded; *next;)
        end = copy_character(end, &next);
    *end = '\0';
    free(decoded);
    sheet->cell_text = xmalloc((size_t)(end - sheet->text) + 1);
    sheet->separator = SEPARATORS[0];
    spreadsheet_rewind(sheet);
    return sheet;
}

void spreadsheet_close(struct spreadsheet *sheet)
{
    free(sheet->text);
    free(sheet->cell_text);
    free(sheet);
}

void spreadsheet_rewind(struct spreadsheet *sheet)
{
    sheet->next = sheet->text;
    sheet->next_line = 1;
    sheet->count = 0;
}

static bool starts_with_number(const char *line)
{
    line += strspn(line, SEPARATORS "\"+-.");
    return isdigit((unsigned char)*line);
}

/* Where a cell that starts with a quote is closed, which may be on a later line. A quote that is
 * not closed at the end of a cell is a stray one, and gives `cell`. */
static const char *closing_quote(const struct spreadsheet *sheet, const char *cell)
{
    for (const char *text = cell + 1; *text; text++) {
        if (*text == '\n' && sheet->rows_start_with_numbers && starts_with_number(text + 1))
            break;
        if (*text == '"' && *++text != '"')
            return !*text || *text == '\n' || *text == sheet->separator ? text : cell;
    }
    return cell;
}

/* A quote after a digit stands for inches. If that, or one without a partner, began a quotation,
 * the rest of the row would become part of its cell. */
static bool opens_quotation(const char *quote, const char *cell)
{
    return (quote == cell || !isdigit((unsigned char)quote[-1])) &&
           quote[1 + strcspn(quote + 1, "\"\n")] == '"';
}

/* Each cell is copied to its own offset in `cell_text`, which keeps the gaps between cells. */
static char *read_cell(struct spreadsheet *sheet)
{
    const char *text = sheet->next, *closed = *text == '"' ? closing_quote(sheet, text) : text;
    char *cell = sheet->cell_text + (text - sheet->text), *end = cell;
    for (bool quoted = false;
         text < closed || (*text && *text != '\n' && (quoted || *text != sheet->separator));
         text++) {
        sheet->next_line += *text == '\n';
        if (*text != '"')
            *end++ = (char)(*text == '\n' ? ' ' : *text);
        else if (quoted && text[1] == '"')
            *end++ = *text++;
        else if (quoted || text < closed || opens_quotation(text, sheet->next))
            quoted = !quoted;
        else
            *end++ = *text;
    }
    while (end > cell && isblank((unsigned char)end[-1]))
        end--;
    *end = '\0';
    sheet->next = text;
    while (isblank((unsigned char)*cell))
        cell++;
    return cell;
}

bool spreadsheet_next_row(struct spreadsheet *sheet)
{
    for (sheet->count = 0; !sheet->count && *sheet->next; sheet->next_line++) {
        sheet->line = sheet->next_line;
        size_t column = 0;
        char ending;
        do {
            char *cell = read_cell(sheet);
            if (column < SPREADSHEET_MAX_COLUMNS && (*cell || sheet->separator != ' ')) {
                sheet->cells[column++] = cell;
                sheet->count = *cell ? column : sheet->count;
            }
            ending = *sheet->next;
            sheet->next += ending != '\0';
        } while (ending == sheet->separator);
        sheet->width = column;
    }
    return sheet->count;
}

const char *spreadsheet_cell(const struct spreadsheet *sheet, size_t column)
{
    return column < sheet->count ? sheet->cells[column] : "";
}

void spreadsheet_find_separator(struct spreadsheet *sheet,
                                size_t (*score)(struct spreadsheet *sheet, void *context),
                                void *context)
{
    char best = SEPARATORS[0];
    size_t best_score = 0;
    for (const char *separator = SEPARATORS; *separator; separator++) {
        sheet->separator = *separator;
        spreadsheet_rewind(sheet);
        size_t found = strchr(sheet->text, *separator) ? score(sheet, context) : 0;
        if (found > best_score)
            best = *separator;
        best_score = MAX(best_score, found);
    }
    sheet->separator = best;
    spreadsheet_rewind(sheet);
}

static bool follows_closely(const char *cell, const char *next)
{
    return cell + strlen(cell) + 1 == next;
}

/* Where wider gaps divide the headings, one space divides words. Elsewhere only a unit in brackets
 * is known to belong to the word before it. */
void spreadsheet_join_headings(struct spreadsheet *sheet)
{
    if (sheet->separator != ' ')
        return;
    bool has_wide_gaps = false;
    for (size_t i = 1; i < sheet->count; i++)
        has_wide_gaps |= !follows_closely(sheet->cells[i - 1], sheet->cells[i]);
    for (size_t i = sheet->count; i-- > 1;) {
        char **cell = &sheet->cells[i];
        if (follows_closely(cell[-1], *cell) && (has_wide_gaps || strchr("([", **cell))) {
            (*cell)[-1] = ' ';
            memmove(cell, cell + 1, (--sheet->count - i) * sizeof *cell);
        }
    }
}

size_t spreadsheet_find_heading(const struct spreadsheet *sheet, const char *name, size_t *column)
{
    size_t length = strlen(name), found = 0;
    for (int whole = 1; whole >= 0 && !found; whole--) {
        for (size_t i = 0; i < sheet->count; i++) {
            const char *cell = sheet->cells[i];
            if (strncasecmp(cell, name, length) == 0 &&
                (whole ? !cell[length] : strchr(" ([/", cell[length]) != NULL)) {
                *column = i;
                found++;
            }
        }
    }
    return found;
}

static bool is_group(const char *text, char separator)
{
    return *text == separator && strspn(text + 1, DIGITS) == 3;
}

/* The character that may divide thousands in these digits, or 0. */
static char group_separator(const char *digits)
{
    size_t leading = strspn(digits, DIGITS);
    char next = digits[leading];
    bool possible = leading >= 1 && leading <= 3 && *digits != '0' && next && strchr(".,' ", next);
    return (char)(possible && is_group(digits + leading, next) ? next : 0);
}

/* A quote beside a number stands for inches. False if the cell is too long for a number. */
static bool copy_without_quotes(const char *cell, char text[MAX_NUMBER])
{
    size_t length = 0;
    for (; *cell && length < MAX_NUMBER - 1; cell++)
        if (*cell != '"')
            text[length++] = *cell;
    while (length && text[length - 1] == ' ')
        length--;
    text[length] = '\0';
    return !*cell;
}

bool spreadsheet_number(const struct spreadsheet *sheet, size_t column, struct cell_number *number)
{
    char text[MAX_NUMBER] = "", plain[MAX_NUMBER];
    /* `1,5 200` is 1.5 and 200, not 1 and 5 200. */
    if (!copy_without_quotes(spreadsheet_cell(sheet, column), text) ||
        (sheet->separator == ',' && strchr(text, ' ')))
        return false;
    const char *digits = text + (*text == '-' || *text == '+');
    const char *rest = digits + strspn(digits, DIGITS);
    char separator = group_separator(digits);
    /* One point or comma alone is taken for the decimal mark. */
    bool alone = (separator == '.' || separator == ',') && !strpbrk(rest + 1, ".,");
    *number = (struct cell_number){.doubtful = alone && !rest[4]};

    char *end = mempcpy(plain, text, (size_t)(rest - text));
    for (; separator && !alone && is_group(rest, separator); rest += 4)
        end = mempcpy(end, rest + 1, 3);
    memcpy(end, rest, strlen(rest) + 1);
    if (*end == '.' || *end == ',') {
        if (*end == separator && !alone)
            return false;
        number->mark = *end == '.' ? DECIMAL_POINT : DECIMAL_COMMA;
        *end = '.';
    }
    /* strtod also takes "nan", "inf" and hexadecimal. */
    size_t length = strspn(plain, DIGITS "+-.eE");
    number->value = strtod(plain, &end);
    return length && end == plain + length && !*end && isfinite(number->value);
}

double spreadsheet_take_number(const struct spreadsheet *sheet, size_t column,
                               struct decimal_marks *marks)
{
    struct cell_number number = {0};
    spreadsheet_number(sheet, column, &number);
    struct decimal_doubt *doubt = &marks->first_doubt[number.mark];
    marks->is_certain[number.mark] |= !number.doubtful;
    if (number.doubtful && !doubt->line) {
        doubt->line = sheet->line;
        text_format(doubt->cell, sizeof doubt->cell, "%s", sheet->cells[column]);
    }
    return number.value;
}

/* 1,250 is a fraction if the file's other numbers say so, or else its separator does. */
unsigned spreadsheet_doubtful_line(const struct spreadsheet *sheet,
                                   const struct decimal_marks *marks, char *error, size_t size)
{
    for (unsigned mark = DECIMAL_POINT; mark <= DECIMAL_COMMA; mark++) {
        unsigned other = mark == DECIMAL_POINT ? DECIMAL_COMMA : DECIMAL_POINT;
        bool usual = (mark == DECIMAL_COMMA) == (sheet->separator == ';');
        bool settled = !marks->is_certain[other] &&
                       (marks->is_certain[mark] || (usual && !marks->first_doubt[other].line));
        if (!marks->first_doubt[mark].line || settled)
            continue;
        text_format(error, size,
                    "in '%s' the %s may be a decimal mark, or may divide thousands; save the "
                    "numbers without thousands separators, and with decimal points between "
                    "commas or decimal commas between semicolons",
                    marks->first_doubt[mark].cell, mark == DECIMAL_COMMA ? "comma" : "point");
        return marks->first_doubt[mark].line;
    }
    return 0;
}
