/* Reads the rows and cells of a table that a spreadsheet has saved as text, or that a person has
 * typed, in the encoding, separator and decimal mark of any country. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { SPREADSHEET_MAX_COLUMNS = 1024 };

struct spreadsheet {
    char *text;     /* UTF-8, with \n at the end of a line */
    char separator; /* one of ; tab | , and space. A run of spaces counts as one */
    /* Set this if a line that starts with a number is always a row, even after an open quote. */
    bool rows_start_with_numbers;

    /* The current row, valid until the next. Cells have no outer quotes or blanks. */
    unsigned line;
    size_t count; /* up to its last cell that is not empty */
    size_t width; /* with the empty cells after that */
    char *cells[SPREADSHEET_MAX_COLUMNS];

    /* Private. */
    const char *next;
    unsigned next_line;
    char *cell_text;
};

/* Takes UTF-8, UTF-16 or a Western code page. Returns NULL for a spreadsheet's own binary file. */
struct spreadsheet *spreadsheet_open(const char *bytes, size_t length);
void spreadsheet_close(struct spreadsheet *sheet);

/* Goes back to before the first row. */
void spreadsheet_rewind(struct spreadsheet *sheet);

/* Moves to the next row that is not empty. False at the end. */
bool spreadsheet_next_row(struct spreadsheet *sheet);

/* "" beyond the row's last cell. Columns count from 0. */
const char *spreadsheet_cell(const struct spreadsheet *sheet, size_t column);

/* Only the caller knows what its rows look like, and a title would mislead a count of characters.
 * So `score` reads the rows with each separator, and the first of the best is kept. Rewinds. */
void spreadsheet_find_separator(struct spreadsheet *sheet,
                                size_t (*score)(struct spreadsheet *sheet, void *context),
                                void *context);

/* For a row of headings between spaces: makes one cell of each heading of several words. */
void spreadsheet_join_headings(struct spreadsheet *sheet);

/* Counts the cells of the row that have this heading, in capitals or not, and gives the last one's
 * column. If none has, its first words will do, as `voltage` does for `Voltage (V)`. */
size_t spreadsheet_find_heading(const struct spreadsheet *sheet, const char *name, size_t *column);

enum decimal_mark { DECIMAL_NONE, DECIMAL_POINT, DECIMAL_COMMA, DECIMAL_MARKS };

struct cell_number {
    double value;
    enum decimal_mark mark;
    bool doubtful; /* as in 1,250, where the mark might divide thousands instead */
};

/* False if the cell is no number. */
bool spreadsheet_number(const struct spreadsheet *sheet, size_t column, struct cell_number *number);

/* What a file's numbers show of its decimal mark. Zero it first. */
struct decimal_marks {
    bool is_certain[DECIMAL_MARKS];
    struct decimal_doubt {
        unsigned line;
        char cell[80];
    } first_doubt[DECIMAL_MARKS];
};

/* Returns the number in a cell that has one, and notes its mark. */
double spreadsheet_take_number(const struct spreadsheet *sheet, size_t column,
                               struct decimal_marks *marks);

/* After the last row: the line of a number that could be read in two ways, with the cause and
 * remedy in `error`; or 0. */
unsigned spreadsheet_doubtful_line(const struct spreadsheet *sheet,
                                   const struct decimal_marks *marks, char *error, size_t size);
