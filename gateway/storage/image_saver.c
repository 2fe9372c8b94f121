#include "gateway/storage/image_saver.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/analysis/image_file.h"
#include "gateway/base/throttle.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/image_folder.h"

/* The pictures that may wait take about a quarter of a second to compress. */
enum { MAX_WAITING_BYTES = 8 << 20 };
#define CLOSING_TIME (400 * MILLISECOND)

struct counts {
    uint64_t saved, failed, dropped;
};

static const struct counter counters[] = {
    COUNTER(struct counts, saved, "Pictures written to image_dir"),
    COUNTER(struct counts, failed, "Pictures that could not be written, as on a full disk"),
    COUNTER(struct counts, dropped, "Pictures left out because the disk did not keep up"),
    {0},
};

struct saving {
    STAILQ_ENTRY(saving) entry;
    struct image *image;
    char *instrument, *folder;
    uint64_t limit;
    int error;
};

struct image_saver {
    struct loop *loop;
    STAILQ_HEAD(, saving) queue;
    struct saving *current; /* the thread's; or NULL */
    size_t waiting_bytes;   /* of both */
    bool closed;
    _Atomic nanos deadline;
    struct image_folder *folder; /* for the thread alone */
    struct disk_status disk;
    struct counts counts;
    struct counter_set counter_set;
    struct throttle drops;
};

struct image_saver *image_saver_new(struct loop *loop)
{
    struct image_saver *saver = NEW(struct image_saver);
    saver->loop = loop;
    saver->deadline = NEVER;
    saver->disk = (struct disk_status){
        .key = "image_dir", .consequence = "pictures are not saved, and measuring goes on"};
    disk_status_init(&saver->disk, loop);
    STAILQ_INIT(&saver->queue);
    counters_add(&loop->counters, &saver->counter_set, "images", "", counters, &saver->counts);
    return saver;
}

static void write_image(void *context)
{
    struct image_saver *saver = context;
    struct saving *saving = saver->current;
    if (clock_now() >= saver->deadline) {
        saving->error = ECANCELED;
        return;
    }
    if (!saver->folder || strcmp(image_folder_path(saver->folder), saving->folder) != 0) {
        image_folder_free(saver->folder);
        saver->folder = image_folder_new(saving->folder, &saver->deadline);
    }
    struct image_entry entry = {.instrument = saving->instrument,
                                .unix_time = saving->image->unix_time};
    uint8_t *png = image_to_whole_png(saving->image, &entry.length);
    entry.png = png;
    saving->error = image_folder_add(saver->folder, &entry, saving->limit);
    free(png);
}

static void save_next(struct image_saver *saver);

static const char *describe_error(int error)
{
    return error == EFBIG       ? "a picture is larger than image_limit, or than a file may be"
           : error == ECANCELED ? "the gateway is stopping"
           : error              ? strerror(error)
                                : NULL;
}

static void on_written(void *context)
{
    struct image_saver *saver = context;
    struct saving *saving = saver->current;
    saver->counts.saved += !saving->error;
    saver->counts.failed += saving->error != 0;
    disk_write_ends(&saver->disk, describe_error(saving->error));
    saver->waiting_bytes -= image_memory(saving->image);
    saver->current = NULL;
    image_release(saving->image);
    free(saving->instrument);
    free(saving->folder);
    free(saving);
    save_next(saver);
}

/* Frees the saver if it is closed and has nothing left. */
static void save_next(struct image_saver *saver)
{
    if (saver->current)
        return;
    saver->current = STAILQ_FIRST(&saver->queue);
    if (saver->current) {
        STAILQ_REMOVE_HEAD(&saver->queue, entry);
        disk_write_begins(&saver->disk, saver->current->folder);
        loop_offload(saver->loop, WORK_IMAGES, write_image, on_written, saver);
    } else if (saver->closed) {
        disk_status_destroy(&saver->disk);
        image_folder_free(saver->folder);
        free(saver);
    }
}

void image_saver_free(struct image_saver *saver)
{
    counters_remove(&saver->counter_set);
    saver->closed = true;
    saver->deadline = clock_now() + CLOSING_TIME;
    save_next(saver);
}

void image_saver_reconfigure(struct image_saver *saver)
{
    if (!saver->current)
        disk_clear_fault(&saver->disk);
}

void image_saver_add(struct image_saver *saver, const struct config *config, const char *instrument,
                     struct image *image)
{
    if (saver->waiting_bytes >= MAX_WAITING_BYTES) {
        saver->counts.dropped++;
        warn_seldom(&saver->drops,
                    "pictures come faster than they can be saved in %s, so some are "
                    "left out",
                    config->image_dir);
        return;
    }
    struct saving *saving = NEW(struct saving);
    *saving = (struct saving){.image = image_retain(image),
                              .instrument = xstrdup(instrument),
                              .folder = xstrdup(config->image_dir),
                              .limit = config->image_limit};
    saver->waiting_bytes += image_memory(image);
    STAILQ_INSERT_TAIL(&saver->queue, saving, entry);
    save_next(saver);
}
