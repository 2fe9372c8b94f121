/* Appending to a text file that must never end in part of a line. It blocks. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { LINE_FILE_MAX_LINE = 2048 };

struct line_append {
    const char *lines; /* each ends with a newline */
    size_t length;
    bool durable; /* wait until the file is on the disk */

    /* Filled in. */
    size_t written;                /* whole lines, even after an error */
    int error;                     /* 0, or an errno value */
    char torn[LINE_FILE_MAX_LINE]; /* what a power cut had left of a line, and is now gone */
};

/* Opens the file anew, so that it may be moved away at any time; and makes it if need be. */
void line_file_append(const char *path, struct line_append *append);
