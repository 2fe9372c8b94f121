/* One name in shared memory, and the segment that the gateway keeps under it.
 *
 * A segment is built under another name and then renamed, so readers never meet a half-made one.
 * A lock on it keeps other gateways off the name for as long as this process lives. */
#pragma once

#include "adapters/shm/lib/system.h"
#include "adapters/shm/shm.h"

#define UNPUBLISHED_SUFFIX ".new"

enum { SEGMENT_CAUSE_SIZE = 400 };

struct mapped_file {
    int fd; /* -1: none */
    void *base;
    size_t size;
};

struct segment_file {
    char path[SEGMENT_PATH_SIZE], unpublished_path[SEGMENT_PATH_SIZE + sizeof UNPUBLISHED_SUFFIX];
    const char *name; /* within `path` */
    uint32_t mode;
    struct shm_group group;
    struct mapped_file current, unpublished;
    char cause[SEGMENT_CAUSE_SIZE]; /* of the last failure, with its remedy */
};

void segment_file_init(struct segment_file *file, const char *name, const char *suffix,
                       uint32_t mode, struct shm_group group);

/* Locks the name, and returns `size` zeros whose memory is reserved; or NULL, with a cause. */
void *segment_file_create(struct segment_file *file, size_t size);

/* Tests whether a segment could be created, and leaves nothing behind. `held` says that another
 * segment_file of this process has the name. False, with a cause, if it could not. */
bool segment_file_check_create(struct segment_file *file, size_t size, bool held);

/* Puts the new segment under the name. The segment that was there goes to `old`, for the caller to
 * mark as ended and then close. False, with a cause, on failure. */
bool segment_file_publish(struct segment_file *file, struct mapped_file *old);

/* NULL, or what has been done to the file, such as "removed". */
const char *segment_file_damage(const struct segment_file *file);

/* Removes the name, unless it has become someone else's. */
void segment_file_close(struct segment_file *file);

void mapped_file_close(struct mapped_file *file);
