#include "gateway/storage/disk_status.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

/* A disk that is nearly full may fail every other write. */
#define LOG_SPACING (60 * SECOND)
enum { LOG_BURST = 10 };

/* The list is global, since a write can outlive the engine that began it. */
static LIST_HEAD(, disk_status) disks;

static void set_fault(struct disk_status *disk, const char *error)
{
    bool is_new = !*disk->fault;
    text_format(disk->fault, sizeof disk->fault, "cannot write %s: %s", disk->path, error);
    if (!is_new)
        return;
    disk->fault_is_logged = throttle_allows(&disk->throttle, LOG_BURST, LOG_SPACING);
    if (disk->fault_is_logged)
        log_error("%s; %s", disk->fault, disk->consequence);
}

static void on_timeout(void *context)
{
    struct disk_status *disk = context;
    disk->hangs = true;
    set_fault(disk, "the disk does not answer");
    if (disk->on_hang)
        disk->on_hang(disk->context);
}

void disk_status_init(struct disk_status *disk, struct loop *loop)
{
    disk->timeout = timer_new(loop, on_timeout, disk);
    LIST_INSERT_HEAD(&disks, disk, entry);
}

void disk_status_destroy(struct disk_status *disk)
{
    LIST_REMOVE(disk, entry);
    timer_free(disk->timeout);
}

void disk_write_begins(struct disk_status *disk, const char *path)
{
    disk->path = xstrdup(path);
    timer_after(disk->timeout, DISK_TIMEOUT);
}

void disk_write_ends(struct disk_status *disk, const char *error)
{
    if (error) {
        set_fault(disk, error);
    } else if (*disk->fault) {
        if (disk->fault_is_logged)
            log_info("%s is written again", disk->path);
        disk_clear_fault(disk);
    }
    disk->hangs = false;
    timer_at(disk->timeout, NEVER);
    free(disk->path);
    disk->path = NULL;
}

void disk_clear_fault(struct disk_status *disk)
{
    *disk->fault = '\0';
}

const char *const disk_keys[] = {"state_dir", "image_dir", "results", "results_dir", NULL};

const char *disk_fault(const char *key)
{
    const struct disk_status *disk;
    LIST_FOREACH (disk, &disks, entry)
        if (*disk->fault && strcmp(disk->key, key) == 0)
            return disk->fault;
    return NULL;
}

void disks_log_unfinished(void)
{
    const struct disk_status *disk;
    LIST_FOREACH (disk, &disks, entry)
        if (disk->path)
            log_error("the disk of %s does not answer, so what waited for it is lost", disk->path);
}
