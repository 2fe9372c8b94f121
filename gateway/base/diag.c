#include "gateway/base/diag.h"

#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/name_index.h"
#include "gateway/base/text.h"

enum { MAX_ERRORS = 20000, MAX_REMARKS = 20000, TEXT_SIZE = 512 };

/* Cells are corrected one by one, so more of their findings are shown. */
enum { MAX_ALIKE = 3, MAX_ALIKE_CELLS = 20 };

struct diag_item {
    enum diag_level level;
    unsigned line;
    size_t order;
    size_t more; /* like it, that were left out */
    char *origin, *text;
};

struct diag_group {
    size_t items[MAX_ALIKE_CELLS];
    size_t count, limit;
};

struct diag_groups {
    struct name_index by_likeness;
    struct arena arena;
};

struct position {
    struct line_range range;
    unsigned line, column; /* column 0 is the whole line */
};

static struct position locate(const struct diag *diag, unsigned line)
{
    for (size_t i = diag->lines ? diag->lines->count : 0; i-- > 1;) {
        struct line_range range = diag->lines->ranges[i];
        if (line >= range.first)
            return (struct position){range, (line - range.first) / range.step + 1,
                                     (line - range.first) % range.step};
    }
    return (struct position){{diag->file, "", 1, 1}, line, 0};
}

struct diag_place diag_place(const struct diag *diag, unsigned line, unsigned from)
{
    struct position at = locate(diag, line);
    struct diag_place place;
    text_format(place.text, sizeof place.text, "line %u", at.line);
    if (at.range.first != locate(diag, from).range.first)
        text_append(place.text, sizeof place.text, " of %s", at.range.path);
    return place;
}

/* For the caller to free. The first file's path is left as the user typed it. */
static char *origin_of(const struct diag *diag, unsigned line)
{
    struct position at = locate(diag, line);
    char *origin;
    size_t length;
    FILE *out = xmemstream(&origin, &length);
    fputs(at.range.path ? at.range.path : "", out);
    if (!diag->without_lines)
        fprintf(out, ":%u", at.line);
    if (at.column)
        fprintf(out, ": column %u", at.column);
    fclose(out);
    if (at.range.first > 1)
        text_make_printable(origin);
    return origin;
}

struct diag_place diag_origin(const struct diag *diag, unsigned line)
{
    struct diag_place place;
    char *origin = origin_of(diag, line);
    text_format(place.text, sizeof place.text, "%s", origin);
    free(origin);
    return place;
}

const char *diag_folder(const struct diag *diag, unsigned line)
{
    return locate(diag, line).range.folder;
}

/* Findings are alike if they have one wording, concern one key, and are at one line, at whole rows
 * or in one column of a table, or at headings with one template. */
static struct diag_group *group_of(struct diag *diag, unsigned line, const char *format,
                                   const char *text)
{
    struct position at = locate(diag, line);
    if (at.range.step > 1)
        line = at.range.first + at.column;
    else if (line == diag->heading_line && diag->template_line)
        line = diag->template_line;
    size_t key = strcspn(text, ": ");
    char likeness[80];
    text_format(likeness, sizeof likeness, "%u %p %.*s", line, (const void *)format,
                text[key] == ':' ? (int)key : 0, text);
    if (!diag->groups)
        diag->groups = NEW(struct diag_groups);
    struct diag_group *group = name_index_find(&diag->groups->by_likeness, likeness);
    if (!group) {
        group = arena_alloc(&diag->groups->arena, 1, sizeof *group);
        group->limit = at.column ? MAX_ALIKE_CELLS : MAX_ALIKE;
        name_index_add(&diag->groups->by_likeness,
                       arena_printf(&diag->groups->arena, "%s", likeness), group);
    }
    return group;
}

/* False if the finding repeats one, or has only been counted. */
static bool join_group(struct diag *diag, struct diag_group *group, unsigned line, const char *text)
{
    for (size_t i = 0; i < group->count; i++) {
        const struct diag_item *item = &diag->items[group->items[i]];
        if (item->line == line && strcmp(item->text, text) == 0)
            return false;
    }
    if (group->count == group->limit) {
        diag->items[group->items[group->count - 1]].more++;
        return false;
    }
    group->items[group->count++] = diag->count;
    return true;
}

bool diag_add(struct diag *diag, enum diag_level level, unsigned line, const char *format, ...)
{
    diag->errors += level == DIAG_ERROR;
    if (level == DIAG_ERROR ? diag->kept_errors >= MAX_ERRORS : diag->count >= MAX_REMARKS) {
        diag->left_out++;
        return false;
    }
    char text[TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_make_printable(text);
    if (diag->lines && !join_group(diag, group_of(diag, line, format, text), line, text))
        return false;

    if ((diag->count & (diag->count - 1)) == 0)
        diag->items = xrealloc(diag->items, diag->count * 2, sizeof *diag->items);
    diag->items[diag->count] =
        (struct diag_item){level, line, diag->count, 0, origin_of(diag, line), xstrdup(text)};
    diag->count++;
    diag->kept_errors += level == DIAG_ERROR;
    return false;
}

static const char *more_like(const struct diag_item *item, char text[TEXT_SIZE])
{
    return item->more ? text_format(text, TEXT_SIZE, " (and %zu more like it)", item->more) : "";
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
        char more[TEXT_SIZE];
        fprintf(out, "%s: %s%s%s\n", item->origin, labels[item->level], item->text,
                more_like(item, more));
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
        char more[TEXT_SIZE];
        log_write(levels[item->level], "%s: %s%s", item->origin, item->text, more_like(item, more));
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
    for (size_t i = 0; i < diag->count; i++) {
        free(diag->items[i].origin);
        free(diag->items[i].text);
    }
    free(diag->items);
    if (diag->groups) {
        name_index_free(&diag->groups->by_likeness);
        arena_free(&diag->groups->arena);
        free(diag->groups);
    }
    *diag = (struct diag){.file = diag->file, .lines = diag->lines};
}
