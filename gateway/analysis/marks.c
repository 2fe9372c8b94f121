#include "gateway/analysis/marks.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "proto/bytes.h"

void marks_add(struct marks *marks, struct mark mark)
{
    if (marks->count == MAX_MARKS)
        return;
    if (marks->count == marks->capacity) {
        marks->capacity = MIN(MAX(2 * marks->capacity, 8), MAX_MARKS);
        marks->items = xrealloc(marks->items, marks->capacity, sizeof mark);
    }
    marks->items[marks->count++] = mark;
}

void marks_line(struct marks *marks, struct point from, struct point to)
{
    marks_add(marks, (struct mark){.kind = MARK_LINE, .from = from, .to = to});
}

void marks_label(struct marks *marks, struct point centre, const char *format, ...)
{
    struct mark mark = {.kind = MARK_LABEL, .from = centre};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(mark.text, sizeof mark.text, format, arguments);
    va_end(arguments);
    marks_add(marks, mark);
}

void marks_box(struct marks *marks, struct bounds pixels)
{
    marks_add(marks, (struct mark){.kind = MARK_BOX,
                                   .from = {pixels.left, pixels.top},
                                   .to = {pixels.right + 1, pixels.bottom + 1}});
}

void marks_refuse(struct marks *marks, size_t first)
{
    for (size_t i = first; i < marks->count; i++)
        marks->items[i].bad = true;
}

void marks_free(struct marks *marks)
{
    free(marks->items);
    *marks = (struct marks){0};
}

const char *mark_kind_name(enum mark_kind kind)
{
    static const char *const names[] = {
        [MARK_BOX] = "box", [MARK_LINE] = "line", [MARK_CROSS] = "cross", [MARK_LABEL] = "label"};
    return names[kind];
}
