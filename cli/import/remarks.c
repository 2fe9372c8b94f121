#include "cli/import/remarks.h"

#include <stdarg.h>

#include "gateway/base/text.h"

enum { TEXT_SIZE = 420, LINES_SHOWN = 4 };

struct remark {
    struct remark *next;
    enum diag_level level;
    const char *text;
    unsigned count;
    unsigned lines[LINES_SHOWN + 1], line_count; /* the first few different ones */
};

static struct remark *new_kind(struct remarks *remarks, const char *kind)
{
    struct remark *remark = arena_alloc(&remarks->arena, 1, sizeof *remark);
    name_index_add(&remarks->kinds, arena_printf(&remarks->arena, "%s", kind), remark);
    *(remarks->last ? &remarks->last->next : &remarks->first) = remark;
    return remarks->last = remark;
}

bool remarks_add(struct remarks *remarks, enum diag_level level, unsigned line, const char *kind,
                 const char *format, ...)
{
    char text[TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    struct remark *remark = name_index_find(&remarks->kinds, kind ? kind : text);
    if (!remark) {
        remark = new_kind(remarks, kind ? kind : text);
        remark->level = level;
        remark->text = arena_printf(&remarks->arena, "%s", text);
    }
    remark->count++;
    bool is_new_line = remark->line_count <= LINES_SHOWN;
    for (unsigned i = 0; i < remark->line_count; i++)
        is_new_line &= remark->lines[i] != line;
    if (is_new_line)
        remark->lines[remark->line_count++] = line;
    return false;
}

/* Such as " (28 times; also at lines 40, 52, 64, ...)". */
static void describe_repeats(const struct remark *remark, char *out, size_t size)
{
    text_format(out, size, " (%u times", remark->count);
    for (unsigned i = 1; i < remark->line_count; i++) {
        const char *before = remark->line_count == 2 ? "; also at line " : "; also at lines ";
        if (i < LINES_SHOWN)
            text_append(out, size, "%s%u", i == 1 ? before : ", ", remark->lines[i]);
        else
            text_append(out, size, ", ...");
    }
    text_append(out, size, ")");
}

void remarks_finish(struct remarks *remarks, struct diag *diag)
{
    for (const struct remark *remark = remarks->first; remark; remark = remark->next) {
        char repeats[90] = "";
        if (remark->count > 1)
            describe_repeats(remark, repeats, sizeof repeats);
        diag_add(diag, remark->level, remark->lines[0], "%s%s", remark->text, repeats);
    }
    name_index_free(&remarks->kinds);
    arena_free(&remarks->arena);
    *remarks = (struct remarks){0};
}
