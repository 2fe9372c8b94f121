/* Tcl's rules for splitting a list into words: braces, quotes and backslashes. */
#pragma once

#include <stddef.h>

struct tcl_reader {
    const char *at, *end;
    unsigned line;
};

enum tcl_result { TCL_WORD, TCL_END, TCL_UNBALANCED };

/* Writes the next word and a NUL to `word`, which has room for the rest of the text and one more
 * byte. `*line` is where the word starts. */
enum tcl_result tcl_next_word(struct tcl_reader *reader, char *word, unsigned *line);
