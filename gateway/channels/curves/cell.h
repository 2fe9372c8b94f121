/* A number in a spreadsheet's cell, in whatever way its country writes it. */
#pragma once

#include <stdbool.h>

enum decimal_mark { MARK_NONE, MARK_POINT, MARK_COMMA, MARK_COUNT };

struct cell_number {
    double value;
    enum decimal_mark mark;
    bool doubtful; /* as in 1,250, where the mark might divide thousands instead */
};

/* `text` is trimmed, and in ASCII. False if it is no number. */
bool cell_read_number(const char *text, struct cell_number *number);
