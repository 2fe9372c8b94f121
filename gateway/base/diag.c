#include "gateway/base/diag.h"

#include <stdarg.h>
#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

enum { MAX_ERRORS = 20000, MAX_REMARKS = 20000, TEXT_SIZE = 512 };

struct diag_item {
    enum diag_level level;
    unsigned line;
    size_t order;
    char *text;
};

bool diag_add(struct diag *diag, enum diag_level level, unsigned line, const char *format, ...)
{
    diag->errors += level == DIAG_ERROR;
    if (level == DIAG_ERROR ? diag->errors > MAX_ERRORS : diag->count >= MAX_REMARKS) {
        diag->left_out++;
        return false;
    }
    char text[TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_make_printable(text);

    if ((diag->count & (diag->count - 1)) == 0)
        diag->items = xrealloc(diag->items, diag->count * 2, sizeof *diag->items);
    diag->items[diag->count] = (struct diag_item){level, line, diag->count, xstrdup(text)};
    diag->count++;
    return false;
}

static int by_line(const void *left, const void *right)
{
    const struct diag_item *a = left, *b = right;
    if (a->line != b->line)
        return a->line < b->line ? -1 : 1;
    return a->order < b->order ? -1 : 1;
}

static void sort(struct diag *diag)
{
    if (diag->count)
        qsort(diag->items, diag->count, sizeof *diag->items, by_line);
}

void diag_print(struct diag *diag, FILE *out)
{
    static const char *const labels[] = {"note: ", "warning: ", ""};
    sort(diag);
    for (size_t i = 0; i < diag->count; i++) {
        const struct diag_item *item = &diag->items[i];
        fputs(diag->file, out);
        if (!diag->without_lines)
            fprintf(out, ":%u", item->line);
        fprintf(out, ": %s%s\n", labels[item->level], item->text);
    }
    if (diag->left_out)
        fprintf(out, "%s: and %zu more\n", diag->file, diag->left_out);
    diag_clear(diag);
}

void diag_log(struct diag *diag)
{
    static const enum log_level levels[] = {LEVEL_INFO, LEVEL_WARNING, LEVEL_ERROR};
    sort(diag);
    for (size_t i = 0; i < diag->count; i++) {
        const struct diag_item *item = &diag->items[i];
        log_write(levels[item->level], "%s:%u: %s", diag->file, item->line, item->text);
    }
    if (diag->left_out)
        log_warning("%s: and %zu more", diag->file, diag->left_out);
    diag_clear(diag);
}

const char *diag_first_error(const struct diag *diag, unsigned *line)
{
    const struct diag_item *item = diag->items;
    while (item->level != DIAG_ERROR)
        item++;
    if (line)
        *line = item->line;
    return item->text;
}

void diag_clear(struct diag *diag)
{
    for (size_t i = 0; i < diag->count; i++)
        free(diag->items[i].text);
    free(diag->items);
    *diag = (struct diag){.file = diag->file};
}
