/* Whole files. These block, so they belong to start-up, reloads and the worker thread. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Returns the bytes and a NUL, for the caller to free; or NULL and errno, which is EFBIG for more
 * than `limit` bytes. */
char *file_read(const char *path, size_t limit, size_t *length);

/* strerror for reading and appending, with plain words for a pipe that has nothing at its end. */
const char *file_error(int error);

/* The bytes of a file that a person has saved as a text, for the caller to free. A byte-order mark
 * goes, UTF-16 becomes UTF-8, and a NUL becomes '?'. */
char *file_decode(const char *bytes, size_t length);

/* The first line of a small file that a person has saved, such as a password's, in UTF-8 and
 * without its ending. Takes a byte-order mark and UTF-16, as Windows writes them. Returns it for
 * the caller to free; or NULL and errno. */
char *file_read_line(const char *path);

/* Makes the folder, and those above it, where they are missing. Returns false and sets errno on
 * failure. */
bool folder_make(const char *path);

/* Returns false and sets errno on failure, and may then have written a part. */
bool file_write(const char *path, const void *bytes, size_t length);

/* After a crash or a power cut the file holds either its old bytes or all the new ones.
 * It keeps its permissions and its owner. Returns false and sets errno on failure. */
bool file_replace(const char *path, const void *bytes, size_t length);

/* Makes the name of a file outlast a power cut. It overwrites `path`. */
void file_sync_folder(char *path);

/* Whether this is the name of file_replace's temporary file, which remains only after a kill. */
bool file_is_draft(const char *name);

/* Appending to a text file that must never end in part of a line. It blocks. */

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
