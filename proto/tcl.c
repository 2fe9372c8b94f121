#include "proto/tcl.h"

#include <ctype.h>
#include <stdbool.h>

static char take(struct tcl_reader *reader)
{
    reader->line += *reader->at == '\n';
    return *reader->at++;
}

static bool at_space(const struct tcl_reader *reader)
{
    return reader->at == reader->end || isspace((unsigned char)*reader->at);
}

static char take_escaped(struct tcl_reader *reader)
{
    char c = take(reader);
    if (c != '\\' || reader->at == reader->end)
        return c;
    c = take(reader);
    if (c == 'n' || c == 't' || c == 'r' || c == '\n')
        return ' '; /* no setting tells kinds of white space apart */
    return c;
}

/* These return the end of the word, or NULL if the text ends first. */

static char *take_braced(struct tcl_reader *reader, char *out)
{
    for (unsigned depth = 1; reader->at < reader->end;) {
        char c = take(reader);
        if (c == '\\' && reader->at < reader->end) {
            *out++ = c;
            c = take(reader);
        } else if (c == '{') {
            depth++;
        } else if (c == '}' && --depth == 0) {
            return out;
        }
        *out++ = c;
    }
    return NULL;
}

static char *take_quoted(struct tcl_reader *reader, char *out)
{
    while (reader->at < reader->end && *reader->at != '"')
        *out++ = take_escaped(reader);
    if (reader->at == reader->end)
        return NULL;
    reader->at++;
    return out;
}

enum tcl_result tcl_next_word(struct tcl_reader *reader, char *word, unsigned *line)
{
    while (reader->at < reader->end && at_space(reader))
        take(reader);
    *line = reader->line;
    if (reader->at == reader->end)
        return TCL_END;
    if (*reader->at == '{' || *reader->at == '"') {
        word = take(reader) == '{' ? take_braced(reader, word) : take_quoted(reader, word);
        if (!word || !at_space(reader))
            return TCL_UNBALANCED;
    }
    while (!at_space(reader))
        *word++ = take_escaped(reader);
    *word = '\0';
    return TCL_WORD;
}
