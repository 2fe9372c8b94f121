#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "cli/pin/pin.h"

#define APPENDIX_TITLE "; The numbers of the channels, as `lwgate pin` wrote them."

struct edit {
    enum { KEEP, BLANK, CHANGE_NUMBER, ADD_NUMBER } kind;
    uint32_t number;
};

struct pin_editor {
    const char *text;
    const char *newline; /* as the file's first line ends */
    struct edit *edits;  /* by line, from 1 */
    FILE *appendix;
    char *appended;
    size_t appended_length;
};

static size_t line_length(const char *line)
{
    return strcspn(line, "\r\n");
}

static const char *next_line(const char *line)
{
    line += line_length(line);
    return line + (line[0] == '\r' && line[1] == '\n' ? 2 : line[0] != '\0');
}

struct pin_editor *editor_new(const char *text)
{
    struct pin_editor *editor = NEW(struct pin_editor);
    size_t lines = 1;
    for (const char *line = text; *line; line = next_line(line))
        lines++;
    const char *ending = text + line_length(text);
    editor->text = text;
    editor->newline = ending[0] != '\r' ? "\n" : ending[1] == '\n' ? "\r\n" : "\r";
    editor->edits = xcalloc(lines, sizeof *editor->edits);
    editor->appendix = xmemstream(&editor->appended, &editor->appended_length);
    return editor;
}

void editor_set_number(struct pin_editor *editor, const struct section *section, uint32_t number)
{
    editor->edits[section_line(section, "number")] =
        (struct edit){section_find(section, "number") ? CHANGE_NUMBER : ADD_NUMBER, number};
}

void editor_add_channel(struct pin_editor *editor, const char *name, uint32_t number)
{
    fprintf(editor->appendix, "[channel %s]%snumber = %u%s", name, editor->newline, number,
            editor->newline);
}

void editor_blank(struct pin_editor *editor, unsigned line)
{
    editor->edits[line].kind = BLANK;
}

static void copy(FILE *out, const char *from, const char *to)
{
    fwrite(from, 1, (size_t)(to - from), out);
}

static void change_number(FILE *out, const char *line, uint32_t number)
{
    const char *value = strchr(line, '='), *rest;
    value += strcspn(value, "0123456789");
    for (rest = value; isalnum((unsigned char)*rest);)
        rest++;
    copy(out, line, value);
    fprintf(out, "%u", number);
    copy(out, rest, next_line(line));
}

/* Indented like the line that follows. */
static void add_number(const struct pin_editor *editor, FILE *out, const char *line,
                       uint32_t number)
{
    const char *end = line + line_length(line), *next = next_line(line);
    copy(out, line, end);
    fprintf(out, "%s%.*snumber = %u", editor->newline, (int)strspn(next, " \t"), next, number);
    copy(out, end, next);
}

static void write_line(const struct pin_editor *editor, FILE *out, const char *line,
                       struct edit edit)
{
    if (edit.kind == CHANGE_NUMBER)
        change_number(out, line, edit.number);
    else if (edit.kind == ADD_NUMBER)
        add_number(editor, out, line, edit.number);
    else if (edit.kind == BLANK)
        fprintf(out, ";%s", editor->newline);
    else
        copy(out, line, next_line(line));
}

static void write_appendix(const struct pin_editor *editor, FILE *out)
{
    size_t length = strlen(editor->text);
    if (length && !strchr("\r\n", editor->text[length - 1]))
        fputs(editor->newline, out);
    fputs(editor->newline, out);
    if (!strstr(editor->text, APPENDIX_TITLE))
        fprintf(out, APPENDIX_TITLE "%s", editor->newline);
    fputs(editor->appended, out);
}

char *editor_finish(struct pin_editor *editor)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    const struct edit *edit = editor->edits;
    for (const char *line = editor->text; *line; line = next_line(line))
        write_line(editor, out, line, *++edit);
    fclose(editor->appendix);
    if (editor->appended_length)
        write_appendix(editor, out);
    fclose(out);
    free(editor->appended);
    free(editor->edits);
    free(editor);
    return text;
}
