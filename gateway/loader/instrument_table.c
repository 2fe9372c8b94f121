/* The table of an [instruments] section: a heading of keys, and a row for each instrument. */
#include <ctype.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/spreadsheet.h"
#include "gateway/base/text.h"
#include "gateway/loader/site.h"
#include "proto/bytes.h"

enum { HEADING_SIZE = 64, MAX_TITLE_ROWS = MAX_INSTRUMENTS, MAX_CELL = 4096 };

struct table {
    struct loader *loader;
    struct spreadsheet *sheet;
    unsigned heading_line;
    unsigned first, step; /* of its line numbers */
    size_t name_column, heading_width;
    struct section *columns;                         /* as in struct section */
    const struct key *keys[SPREADSHEET_MAX_COLUMNS]; /* NULL for a column that is left out */
    bool has_heading[SPREADSHEET_MAX_COLUMNS];
    bool warned_of_stray_cell;
    struct decimal_marks marks;
    size_t doubtful_columns[DECIMAL_MARKS]; /* of the marks' first doubts */
    struct name_index values;               /* so that each is kept once */
};

static unsigned row_line(const struct table *table)
{
    return table->first + (table->sheet->line - 1) * table->step;
}

static unsigned cell_line(const struct table *table, size_t column)
{
    return row_line(table) + (unsigned)column + 1;
}

/* `Alarm high` and `alarm-high` both give alarm_high. */
static const char *as_key(const char *heading, char key[HEADING_SIZE])
{
    text_format(key, HEADING_SIZE, "%s", heading);
    for (char *c = key; *c; c++)
        *c = (char)(*c == ' ' || *c == '-' ? '_' : tolower((unsigned char)*c));
    return key;
}

/* What a spreadsheet saves for a formula that failed: #N/A, #REF!, #NAME? and their translations.
 */
static bool is_error_value(const char *cell)
{
    size_t length = strlen(cell);
    if (*cell != '#' || length < 3 || strpbrk(cell, " abcdefghijklmnopqrstuvwxyz"))
        return false;
    return strchr("!?", cell[length - 1]) || strcmp(cell, "#NV") == 0 ||
           (length == 4 && strncmp(cell, "#N/", 3) == 0);
}

static bool is_comment(const struct spreadsheet *sheet)
{
    const char *first = spreadsheet_cell(sheet, 0);
    return *first == '#' && !is_error_value(first);
}

/* How many keys the row names, if it has `name` too. */
static size_t heading_score(const struct loader *loader, const struct spreadsheet *sheet)
{
    size_t score = 0;
    for (size_t i = 0; i < sheet->count && !score; i++)
        score = strcasecmp(sheet->cells[i], "name") == 0;
    char key[HEADING_SIZE];
    for (size_t i = 0; i < sheet->count && score; i++)
        score += find_instrument_key(loader, as_key(sheet->cells[i], key)) != NULL;
    return score;
}

/* Stops at the first row that has `name` and a key, or else at the first with `name`. */
static size_t go_to_heading(struct spreadsheet *sheet, void *context)
{
    /* Spaces cannot show an empty cell, so values would slip into the wrong columns. */
    for (size_t wanted = 2; wanted > 0 && sheet->separator != ' '; wanted--) {
        spreadsheet_rewind(sheet);
        for (size_t rows = 0; rows < MAX_TITLE_ROWS && spreadsheet_next_row(sheet); rows++) {
            size_t score = heading_score(context, sheet);
            if (score >= wanted)
                return score;
        }
    }
    return 0;
}

static bool is_for_remarks(const char *heading)
{
    static const char *const words[] = {"#", "remark", "comment", "note"};
    for (size_t i = 0; i < ARRAY_LEN(words); i++)
        if (strncasecmp(heading, words[i], strlen(words[i])) == 0)
            return true;
    return false;
}

/* A column of alarm limits must not be lost to a typing mistake, nor be read in the wrong unit. */
static bool check_other_heading(struct table *table, size_t column)
{
    const char *heading = table->sheet->cells[column];
    char key[HEADING_SIZE];
    size_t length = strcspn(as_key(heading, key), "([/");
    while (length && key[length - 1] == '_')
        length--;
    key[length] = '\0';
    const struct key *meant = find_instrument_key(table->loader, key);
    meant = meant ? meant : similar_instrument_key(table->loader, key);
    for (char *last_word; !meant && (last_word = strrchr(key, '_'));) {
        *last_word = '\0';
        meant = find_instrument_key(table->loader, key);
    }
    if (meant)
        return diag_error(table->loader->diag, cell_line(table, column),
                          "the heading '%.60s' is no key; write '%s', or begin it with # to have "
                          "the column left out",
                          heading, meant->name);
    diag_warning(table->loader->diag, cell_line(table, column),
                 "the heading '%.60s' is no key, so its column is left out; correct it, or begin "
                 "it with # if that is meant",
                 heading);
    return true;
}

static bool read_heading(struct table *table)
{
    static const struct key name_key = {.name = "name"};
    const struct spreadsheet *sheet = table->sheet;
    struct arena *arena = &table->loader->config->arena;
    bool good = true;
    table->heading_width = sheet->width;
    table->columns = arena_alloc(arena, 1, sizeof *table->columns);
    for (size_t column = 0; column < sheet->count; column++) {
        char name[HEADING_SIZE];
        as_key(sheet->cells[column], name);
        const struct key *key =
            strcmp(name, "name") == 0 ? &name_key : find_instrument_key(table->loader, name);
        table->has_heading[column] = *name;
        if (!key && *name && !is_for_remarks(name))
            good &= check_other_heading(table, column);
        for (size_t earlier = 0; key && earlier < column; earlier++)
            if (table->keys[earlier] == key)
                good = diag_error(table->loader->diag, cell_line(table, column),
                                  "'%s' is already the heading of column %zu; keep one", key->name,
                                  earlier + 1);
        table->keys[column] = key;
        if (key)
            section_add(table->columns,
                        &(struct ini_entry){.key = key->name, .line = (unsigned)column + 1}, arena);
        if (key == &name_key)
            table->name_column = column;
    }
    return good;
}

/* A spreadsheet that is sorted with its heading has instruments above it. */
static void check_title(struct table *table)
{
    const char *name = spreadsheet_cell(table->sheet, table->name_column);
    size_t filled = 0;
    for (size_t column = 0; column < table->sheet->count; column++)
        filled += table->keys[column] && *table->sheet->cells[column];
    if (*name && !strpbrk(name, " :") && filled >= 3)
        diag_error(table->loader->diag, row_line(table),
                   "this row looks like an instrument, but is above the heading on line %u; move "
                   "it below, or begin it with # if it is a title",
                   table->heading_line);
}

/* Tables that were joined repeat their heading. With other columns, the rows below it would be
 * read under the wrong keys. */
static void check_repeated_heading(struct table *table)
{
    for (size_t column = 0; column + 1 < table->step; column++) {
        char name[HEADING_SIZE];
        as_key(spreadsheet_cell(table->sheet, column), name);
        const struct key *key = table->keys[column];
        if (key ? strcmp(name, key->name) == 0 : !find_instrument_key(table->loader, name))
            continue;
        diag_error(table->loader->diag, cell_line(table, column),
                   "this row looks like a heading, but differs here from that on line %u; give "
                   "all rows the same columns, or make these a table of their own",
                   table->heading_line);
        return;
    }
}

/* A remark such as "#3 by the door" is seldom meant to take its instrument out. */
static void check_comment(struct table *table)
{
    const struct key *key = table->keys[0];
    const char *name = spreadsheet_cell(table->sheet, table->name_column);
    if (*name && table->sheet->cells[0][1] && (!key || strcmp(key->name, "description") == 0))
        diag_warning(table->loader->diag, cell_line(table, 0),
                     "this row begins with #, so %.70s is left out; reword the cell, or write only "
                     "# in it if that is meant",
                     name);
}

static bool is_digits(const char *text)
{
    return *text && !text[strspn(text, "0123456789")];
}

/* If the last cell of the row is empty, only its width shows that an unquoted 1,5 made two. */
static void check_split_number(struct table *table)
{
    const struct spreadsheet *sheet = table->sheet;
    if (sheet->separator != ',' || sheet->width <= table->heading_width)
        return;
    for (size_t column = 0; column + 1 < sheet->count; column++) {
        const char *whole = sheet->cells[column], *fraction = sheet->cells[column + 1];
        if (!table->keys[column] || table->keys[column]->type != &key_real ||
            !is_digits(whole + (*whole == '-')) || !is_digits(fraction))
            continue;
        diag_error(table->loader->diag, cell_line(table, column),
                   "this row has more cells than the heading, so %.20s,%.20s may be one number; "
                   "write it with a point, or remove the extra comma",
                   whole, fraction);
        return;
    }
}

/* Between commas, an unquoted 1,5 pushes the rest of its row one column on. */
static void check_stray_cells(struct table *table)
{
    const struct spreadsheet *sheet = table->sheet;
    bool has_number = false;
    for (size_t column = 0; column < sheet->count; column++) {
        const char *cell = sheet->cells[column];
        has_number |= !table->keys[column] && isdigit((unsigned char)*cell);
        if (!*cell || table->has_heading[column])
            continue;
        if (has_number && sheet->separator == ',')
            diag_error(table->loader->diag, cell_line(table, column),
                       "this cell has no heading; put a value that has a comma in quotes, or give "
                       "the column a heading");
        else if (!table->warned_of_stray_cell)
            diag_warning(table->loader->diag, cell_line(table, column),
                         "this column has no heading, so it is left out; give it one, such as "
                         "'remarks'");
        table->warned_of_stray_cell = true;
        return;
    }
    check_split_number(table);
}

static double take_number(struct table *table, size_t column)
{
    for (size_t mark = 0; mark < DECIMAL_MARKS; mark++)
        if (!table->marks.first_doubt[mark].line)
            table->doubtful_columns[mark] = column;
    return spreadsheet_take_number(table->sheet, column, &table->marks);
}

/* 1,500 ms is as doubtful as 1,500. But a time is typed as text, so its mark says nothing about
 * those of the numbers. */
static void note_doubtful_time(struct table *table, size_t column)
{
    char *cell = table->sheet->cells[column], *unit = cell + strspn(cell, "0123456789.,");
    char first = *unit;
    struct cell_number number;
    *unit = '\0';
    if (spreadsheet_number(table->sheet, column, &number) && number.doubtful)
        take_number(table, column);
    *unit = first;
}

/* A number as the configuration's syntax has it. Its digits stay as they are where they can. */
static const char *plain_number(struct table *table, size_t column, char text[HEADING_SIZE])
{
    double value = take_number(table, column), plain;
    text_format(text, HEADING_SIZE, "%s", table->sheet->cells[column]);
    char *comma = strchr(text, ',');
    if (comma)
        *comma = '.';
    const char *rest = scan_real(text, &plain);
    return rest && !*rest && plain == value ? text
                                            : text_format(text, HEADING_SIZE, "%.15g", value);
}

/* A column with gaps is often saved as 2.0 or 2,00. Three zeros might be thousands. Returns the
 * length without them, or 0. */
static size_t whole_number_length(const char *cell)
{
    size_t length = strspn(cell, "0123456789");
    if (cell[length] != '.' && cell[length] != ',')
        return 0;
    size_t zeros = strspn(cell + length + 1, "0");
    return zeros && zeros != 3 && !cell[length + 1 + zeros] ? length : 0;
}

static const char *value_of(struct table *table, size_t column)
{
    const char *value = table->sheet->cells[column];
    char number[HEADING_SIZE];
    if (table->keys[column]->type == &key_duration)
        note_doubtful_time(table, column);
    if (table->keys[column]->type == &key_real &&
        spreadsheet_number(table->sheet, column, &(struct cell_number){0}))
        value = plain_number(table, column, number);
    else if (table->keys[column]->type == &key_integer && whole_number_length(value))
        value = text_format(number, sizeof number, "%.*s", (int)whole_number_length(value), value);
    /* This mark keeps a spreadsheet from taking text for a formula. */
    else if (value[0] == '\'' && value[1] && strchr("=+-@", value[1]))
        value++;
    char *kept = name_index_find(&table->values, value);
    if (!kept) {
        kept = arena_text(&table->loader->config->arena, value, strlen(value));
        name_index_add(&table->values, kept, kept);
    }
    return kept;
}

/* NULL for a row that is no instrument. */
static struct section *read_row(struct table *table)
{
    const struct spreadsheet *sheet = table->sheet;
    struct arena *arena = &table->loader->config->arena;
    struct section row = {
        .kind = "instrument", .name = "", .line = row_line(table), .columns = table->columns};
    bool has_error_value = false;
    check_stray_cells(table);
    for (size_t column = 0; column < sheet->count; column++) {
        if (!table->keys[column] || !*sheet->cells[column])
            continue;
        struct ini_entry entry = {.key = table->keys[column]->name,
                                  .line = cell_line(table, column),
                                  .decimal_comma = sheet->separator != ','};
        if (strlen(sheet->cells[column]) > MAX_CELL)
            diag_error(table->loader->diag, entry.line,
                       "this cell is longer than %d bytes; shorten it", MAX_CELL);
        else if (is_error_value(sheet->cells[column]))
            has_error_value = !diag_error(
                table->loader->diag, entry.line,
                "%s: %.20s is what a spreadsheet writes for a formula that failed; correct "
                "that",
                entry.key, sheet->cells[column]);
        else if (column == table->name_column)
            row.name = value_of(table, column);
        else
            section_add(&row, &entry, arena)->value = value_of(table, column);
    }
    if (!*row.name && row.entries && !has_error_value)
        diag_error(table->loader->diag, cell_line(table, table->name_column),
                   "name: this row has none; give it one, or begin the row with #");
    return *row.name ? memcpy(arena_alloc(arena, 1, sizeof row), &row, sizeof row) : NULL;
}

static bool read_rows(struct table *table, struct section **end)
{
    struct loader *loader = table->loader;
    struct spreadsheet *sheet = table->sheet;
    for (spreadsheet_rewind(sheet); spreadsheet_next_row(sheet);) {
        bool is_heading = strcasecmp(spreadsheet_cell(sheet, table->name_column), "name") == 0;
        if (sheet->line <= table->heading_line) {
            if (!is_heading && !is_comment(sheet))
                check_title(table);
        } else if (is_heading) {
            check_repeated_heading(table);
        } else if (is_comment(sheet)) {
            check_comment(table);
        } else if ((*end = read_row(table))) {
            end = &(*end)->next;
            if (++loader->site->rows > MAX_INSTRUMENTS)
                return diag_error(loader->diag, row_line(table),
                                  "a gateway has at most %d instruments; share them between "
                                  "gateways",
                                  MAX_INSTRUMENTS);
        }
    }
    char doubt[400];
    unsigned line = spreadsheet_doubtful_line(sheet, &table->marks, doubt, sizeof doubt);
    const struct decimal_doubt *point = &table->marks.first_doubt[DECIMAL_POINT];
    size_t column =
        table->doubtful_columns[line && line == point->line && strstr(doubt, point->cell)
                                    ? DECIMAL_POINT
                                    : DECIMAL_COMMA];
    if (line)
        diag_error(loader->diag, table->first + (line - 1) * table->step + (unsigned)column + 1,
                   "%s", doubt);
    return true;
}

/* Gives each cell a line number. False if there are more than can be counted. */
static bool number_cells(struct table *table, const char *name)
{
    struct ini_count *count = &table->loader->site->count;
    uint64_t lines = 1, columns = 1;
    for (spreadsheet_rewind(table->sheet); spreadsheet_next_row(table->sheet);) {
        lines = table->sheet->line;
        columns = MAX(columns, table->sheet->count);
    }
    if (count->lines + lines * (columns + 1) > INT_MAX)
        return false;
    table->step = (unsigned)columns + 1;
    table->first = site_add_lines(table->loader, name, table->step);
    count->lines += (unsigned)lines * table->step;
    return true;
}

static bool read_sheet(struct table *table, const struct ini_entry *entry, const char *name,
                       struct section **rows)
{
    struct loader *loader = table->loader;
    spreadsheet_find_separator(table->sheet, go_to_heading, loader);
    if (!number_cells(table, name))
        return diag_error(loader->diag, entry->line,
                          "table: %s has too many cells; remove its empty rows and columns", name);
    if (!go_to_heading(table->sheet, loader))
        return diag_error(loader->diag, table->first,
                          "no row has the heading 'name'; begin the table with a row of keys "
                          "between commas, semicolons or tabs, such as name,driver,socket");
    table->heading_line = table->sheet->line;
    if (!read_heading(table) || !read_rows(table, rows))
        return false;
    /* A file that was cut short must not take its instruments away unnoticed. */
    if (!*rows)
        diag_warning(loader->diag, entry->line,
                     "table: %s has no instrument; add rows, or remove this section", name);
    return true;
}

bool read_instrument_table(struct loader *loader, const struct ini_entry *entry,
                           struct section **rows)
{
    const char *name = site_name(loader, entry->line, entry->value);
    size_t length;
    char *bytes = site_read(loader, entry, name, &length);
    if (!bytes)
        return false;
    struct table *table = NEW(struct table);
    table->loader = loader;
    table->sheet = spreadsheet_open(bytes, length);
    free(bytes);
    bool good = table->sheet
                    ? read_sheet(table, entry, name, rows)
                    : diag_error(loader->diag, entry->line,
                                 "table: %s is a spreadsheet's own file; save it as CSV", name);
    if (table->sheet)
        spreadsheet_close(table->sheet);
    name_index_free(&table->values);
    free(table);
    return good;
}
