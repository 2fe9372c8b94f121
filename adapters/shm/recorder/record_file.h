/* Where a recording goes: a file of whole rows that is rotated within a limit, or a stream. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct record_plan {
    const char *path; /* "-" is stdout */
    uint64_t rotate;  /* the most bytes in one file; 0: no rotation */
    uint64_t limit;   /* the most bytes in all; 0: none. At least twice `rotate` */
};

struct record_file;

/* Each reports its failure on stderr. An earlier recording at the path is continued. Every file
 * begins with the line `header`. */
struct record_file *record_file_open(const struct record_plan *plan, const char *header);

/* Takes whole rows. After a failure the file still ends with a whole row. */
bool record_file_write(struct record_file *file, const char *rows, size_t length);

bool record_file_close(struct record_file *file);
