/* Whether the writes to one file or folder succeed. A write that fails is a fault, and so is one
 * that does not end, as on a disk that hangs. Faults go to the log and to the gateway's health.
 * For the loop's thread only. */
#pragma once

#include "gateway/base/log.h"
#include "gateway/base/loop.h"
#include "gateway/base/queue.h"

#define DISK_TIMEOUT (5 * SECOND)

/* A member of the writer's struct. The writer sets the first four fields, and may read the next
 * two. */
struct disk_status {
    const char *key;                /* one of disk_keys */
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

/* The configuration keys that name files or folders to write to, ended by NULL. */
extern const char *const disk_keys[];

/* What is wrong with one of the files or folders that such a key names; or NULL. */
const char *disk_fault(const char *key);

/* For a stop that cannot wait any longer: names the writes that are still under way. */
void disks_log_unfinished(void);
