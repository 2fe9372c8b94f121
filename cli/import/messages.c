#include <stdarg.h>

#include "cli/import/import.h"
#include "gateway/base/text.h"

enum { TEXT_SIZE = 420, LINES_SHOWN = 4 };

struct import_message {
    struct import_message *next;
    enum diag_level level;
    const char *text;
    unsigned count;
    unsigned lines[LINES_SHOWN + 1], line_count; /* the first few different ones */
};

static struct import_message *new_kind(struct import_messages *messages, const char *kind)
{
    struct import_message *message = arena_alloc(&messages->arena, 1, sizeof *message);
    name_index_add(&messages->kinds, arena_printf(&messages->arena, "%s", kind), message);
    *(messages->last ? &messages->last->next : &messages->first) = message;
    return messages->last = message;
}

bool import_messages_add(struct import_messages *messages, enum diag_level level, unsigned line,
                         const char *kind, const char *format, ...)
{
    char text[TEXT_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);

    struct import_message *message = name_index_find(&messages->kinds, kind ? kind : text);
    if (!message) {
        message = new_kind(messages, kind ? kind : text);
        message->level = level;
        message->text = arena_printf(&messages->arena, "%s", text);
    }
    message->count++;
    bool is_new_line = message->line_count <= LINES_SHOWN;
    for (unsigned i = 0; i < message->line_count; i++)
        is_new_line &= message->lines[i] != line;
    if (is_new_line)
        message->lines[message->line_count++] = line;
    return false;
}

/* Such as " (28 times; also at lines 40, 52, 64, ...)". */
static void describe_repeats(const struct import_message *message, char *out, size_t size)
{
    text_format(out, size, " (%u times", message->count);
    for (unsigned i = 1; i < message->line_count; i++) {
        const char *before = message->line_count == 2 ? "; also at line " : "; also at lines ";
        if (i < LINES_SHOWN)
            text_append(out, size, "%s%u", i == 1 ? before : ", ", message->lines[i]);
        else
            text_append(out, size, ", ...");
    }
    text_append(out, size, ")");
}

void import_messages_finish(struct import_messages *messages, struct diag *diag)
{
    for (const struct import_message *message = messages->first; message; message = message->next) {
        char repeats[90] = "";
        if (message->count > 1)
            describe_repeats(message, repeats, sizeof repeats);
        diag_add(diag, message->level, message->lines[0], "%s%s", message->text, repeats);
    }
    name_index_free(&messages->kinds);
    arena_free(&messages->arena);
    *messages = (struct import_messages){0};
}
