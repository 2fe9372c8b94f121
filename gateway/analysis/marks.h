/* What an analysis found, as shapes to draw over its picture. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "proto/driver.h"

/* They travel in an HTTP header, so they must stay few. Further ones are left out. */
enum { MAX_MARKS = 400, MARK_TEXT_SIZE = 16 };

/* In pixels, from the outer top-left corner of the picture. */
struct point {
    double column, row;
};

enum mark_kind {
    MARK_BOX,   /* upright, with the corners `from` and `to` */
    MARK_LINE,  /* from `from` to `to` */
    MARK_CROSS, /* at `from` */
    MARK_LABEL, /* `text`, centred on `from` */
};

struct mark {
    enum mark_kind kind;
    bool bad; /* shows something that was refused */
    struct point from, to;
    char text[MARK_TEXT_SIZE]; /* ASCII */
};

/* Zeroed, it is empty. */
struct marks {
    struct mark *items;
    size_t count, capacity;
};

void marks_add(struct marks *marks, struct mark mark);
void marks_line(struct marks *marks, struct point from, struct point to);
void marks_label(struct marks *marks, struct point centre, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Around the outer edges of these pixels. */
void marks_box(struct marks *marks, struct bounds pixels);

/* Flags the marks from number `first` on as bad. */
void marks_refuse(struct marks *marks, size_t first);

void marks_free(struct marks *marks);

const char *mark_kind_name(enum mark_kind kind);
