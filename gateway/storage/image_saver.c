#include "gateway/storage/image_saver.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "gateway/analysis/image_file.h"
#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/storage/disk_status.h"
#include "proto/bytes.h"

/* The folder, which only the thread touches. Files that are not named as ours are neither counted
 * nor removed. */

/* How our names end; 0 is any digit. In this form, times sort as text. */
#define ENDING "_00000000T000000.000000Z.png"
#define DRAFT_NAME ".lwgate-draft"

/* Pictures may come out of the analysis in another order than they were taken. */
#define MAX_ANALYSIS_DELAY (60 * SECOND)

/* Only the oldest are remembered, so that memory does not grow with the folder. */
enum { REMEMBERED = 2048, NAME_SIZE = 100 };

struct saved_file {
    char name[NAME_SIZE];
    uint64_t size;
    bool misdated; /* its name lies in the future, so it was saved under another clock */
};

struct image_folder {
    char *path;
    const _Atomic nanos *deadline;
    bool listed;
    char near_future[sizeof ENDING]; /* the ending of a name just after the latest picture's */
    uint64_t total;
    struct saved_file oldest[2 * REMEMBERED];
    size_t next, count;
};

struct image_entry {
    const char *instrument;
    nanos unix_time;
    const uint8_t *png;
    size_t length;
};

/* After `*deadline`, which the loop may set, a long look through the folder fails at once. */
static struct image_folder *image_folder_new(const char *path, const _Atomic nanos *deadline)
{
    struct image_folder *folder = NEW(struct image_folder);
    folder->path = xstrdup(path);
    folder->deadline = deadline;
    return folder;
}

static void image_folder_free(struct image_folder *folder)
{
    if (folder)
        free(folder->path);
    free(folder);
}

static bool is_late(const struct image_folder *folder)
{
    return clock_now() >= *folder->deadline;
}

static const char *ending_of(const char *name)
{
    return name + strlen(name) - strlen(ENDING);
}

static bool is_ours(const char *name)
{
    if (strlen(name) <= strlen(ENDING) || strlen(name) >= NAME_SIZE)
        return false;
    const char *ending = ending_of(name);
    for (size_t i = 0; ENDING[i]; i++)
        if (ENDING[i] == '0' ? !isdigit((unsigned char)ending[i]) : ending[i] != ENDING[i])
            return false;
    return true;
}

/* Pictures from a clock that was ahead go first, or they would push out every later one. */
static int by_time(const void *a, const void *b)
{
    const struct saved_file *first = a, *second = b;
    if (first->misdated != second->misdated)
        return first->misdated ? -1 : 1;
    return strcmp(ending_of(first->name), ending_of(second->name));
}

static void keep_oldest(struct image_folder *folder)
{
    qsort(folder->oldest, folder->count, sizeof *folder->oldest, by_time);
    folder->count = MIN(folder->count, REMEMBERED);
}

static void note_file(struct image_folder *folder, DIR *listing, const char *name)
{
    struct stat status;
    if (!is_ours(name) || fstatat(dirfd(listing), name, &status, 0) != 0 ||
        !S_ISREG(status.st_mode))
        return;
    if (folder->count == ARRAY_LEN(folder->oldest))
        keep_oldest(folder);
    struct saved_file *file = &folder->oldest[folder->count++];
    text_format(file->name, sizeof file->name, "%s", name);
    file->size = (uint64_t)status.st_size;
    file->misdated = strcmp(ending_of(name), folder->near_future) > 0;
    folder->total += file->size;
}

static int list_folder(struct image_folder *folder)
{
    DIR *listing = folder_make(folder->path) ? opendir(folder->path) : NULL;
    if (!listing)
        return errno;
    folder->total = folder->next = folder->count = 0;
    for (struct dirent *entry; !is_late(folder) && (entry = readdir(listing));)
        note_file(folder, listing, entry->d_name);
    closedir(listing);
    keep_oldest(folder);
    folder->listed = !is_late(folder);
    return folder->listed ? 0 : ECANCELED;
}

static int remove_oldest(struct image_folder *folder)
{
    char path[PATH_MAX];
    const struct saved_file *file = &folder->oldest[folder->next++];
    folder->total -= file->size;
    if (unlink(text_format(path, sizeof path, "%s/%s", folder->path, file->name)) == 0)
        return 0;
    /* Someone else has been tidying, so the total is wrong. */
    folder->listed = false;
    return errno == ENOENT ? 0 : errno;
}

static int make_room(struct image_folder *folder, uint64_t room, uint64_t limit)
{
    int error = room > limit ? EFBIG : 0;
    while (!error && (!folder->listed || folder->total + room > limit))
        error = is_late(folder)                                  ? ECANCELED
                : folder->listed && folder->next < folder->count ? remove_oldest(folder)
                                                                 : list_folder(folder);
    return error;
}

static const char *print_ending(nanos unix_time, char ending[sizeof ENDING])
{
    char date[32];
    struct tm parts;
    time_t seconds = (time_t)(unix_time / SECOND);
    strftime(date, sizeof date, "%Y%m%dT%H%M%S", gmtime_r(&seconds, &parts));
    return text_format(ending, sizeof ENDING, "_%s.%06dZ.png", date,
                       (int)(unix_time % SECOND / MICROSECOND));
}

/* Nobody sees half a picture. Unlike file_replace, it spares the disk a flush for each one, and
 * a kill leaves a draft that the next picture overwrites. */
static int write_file(const struct image_folder *folder, const struct image_entry *entry)
{
    char draft[PATH_MAX], path[PATH_MAX], ending[sizeof ENDING];
    text_format(draft, sizeof draft, "%s/" DRAFT_NAME, folder->path);
    text_format(path, sizeof path, "%s/%s%s", folder->path, entry->instrument,
                print_ending(entry->unix_time, ending));
    if (file_write(draft, entry->png, entry->length) && rename(draft, path) == 0)
        return 0;
    int error = errno;
    unlink(draft);
    return error;
}

/* Removes the oldest pictures until this one fits in `limit` bytes, and writes it as
 * INSTRUMENT_TIME.png. Returns 0 or an errno value, which is EFBIG if it could never fit. */
static int image_folder_add(struct image_folder *folder, const struct image_entry *entry,
                            uint64_t limit)
{
    print_ending(entry->unix_time + MAX_ANALYSIS_DELAY, folder->near_future);
    int error = make_room(folder, entry->length, limit);
    if (!error)
        error = write_file(folder, entry);
    if (error == ENOENT) {
        /* The folder has been removed or moved away. */
        error = list_folder(folder);
        error = error ? error : write_file(folder, entry);
    }
    folder->total += error ? 0 : entry->length;
    return error;
}

/* The queue, on the loop. */

/* The pictures that may wait take about a quarter of a second to compress. */
enum { MAX_WAITING_BYTES = 8 << 20 };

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
    if (!saver->folder || strcmp(saver->folder->path, saving->folder) != 0) {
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
        loop_offload_for(saver->loop, WORK_IMAGES, saver->current->folder, write_image, on_written,
                         saver);
    } else if (saver->closed) {
        disk_status_destroy(&saver->disk);
        image_folder_free(saver->folder);
        free(saver);
    }
}

static void close_saver(struct image_saver *saver)
{
    counters_remove(&saver->counter_set);
    saver->closed = true;
    save_next(saver);
}

void image_saver_free(struct image_saver *saver, nanos closing_time)
{
    saver->deadline = clock_now() + closing_time;
    close_saver(saver);
}

struct image_saver *image_saver_reconfigure(struct image_saver *saver, const struct config *config)
{
    if (!saver->current)
        disk_clear_fault(&saver->disk);
    if (!saver->current || !config->image_dir ||
        strcmp(saver->current->folder, config->image_dir) == 0)
        return saver;
    struct image_saver *successor = image_saver_new(saver->loop);
    successor->counts = saver->counts;
    close_saver(saver);
    return successor;
}

void image_saver_add(struct image_saver *saver, const struct config *config, const char *instrument,
                     struct image *image)
{
    if (saver->waiting_bytes >= MAX_WAITING_BYTES) {
        saver->counts.dropped++;
        log_warning_throttled(&saver->drops,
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
