/* Whether the writes to one file or folder succeed. A write that fails is a fault, and so is one
 * that does not end, as on a disk that hangs. Faults go to the log and to the gateway's health.
 * For the loop's thread only. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/queue.h"
#include "gateway/base/throttle.h"

#define DISK_TIMEOUT (5 * SECOND)

/* Storage in whatever writes. It sets the first four fields, and may read the next two. */
struct disk_status {
    const char *key;                /* of the configuration, which names the file or folder */
    const char *consequence;        /* of a fault, for the log */
    void (*on_hang)(void *context); /* a write has taken DISK_TIMEOUT; may be NULL */
    void *context;

    char fault[320]; /* "" while all is well */
    bool hangs;

    char *path; /* while a write is under way */
    struct timer *timeout;
    struct throttle throttle;
    bool fault_is_logged;
    LIST_ENTRY(disk_status) entry;
};

void disk_status_init(struct disk_status *disk, struct loop *loop);
void disk_status_destroy(struct disk_status *disk);

/* `error` says why the write failed, or is NULL. */
void disk_write_begins(struct disk_status *disk, const char *path);
void disk_write_ends(struct disk_status *disk, const char *error);

/* There is nothing left to write, so an earlier failure no longer matters. */
void disk_clear_fault(struct disk_status *disk);

/* Goes through those of the whole process that have a fault. Begin with NULL; NULL ends it. */
const struct disk_status *disk_next_fault(const struct disk_status *after);

/* For a stop that cannot wait any longer: names the writes that are still under way. */
void disks_log_unfinished(void);
