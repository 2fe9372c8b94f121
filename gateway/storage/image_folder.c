#include "gateway/storage/image_folder.h"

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

#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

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
    bool surveyed;
    char near_future[sizeof ENDING]; /* the ending of a name just after the latest picture's */
    uint64_t total;
    struct saved_file oldest[2 * REMEMBERED];
    size_t next, count;
};

struct image_folder *image_folder_new(const char *path, const _Atomic nanos *deadline)
{
    struct image_folder *folder = NEW(struct image_folder);
    folder->path = xstrdup(path);
    folder->deadline = deadline;
    return folder;
}

void image_folder_free(struct image_folder *folder)
{
    if (folder)
        free(folder->path);
    free(folder);
}

const char *image_folder_path(const struct image_folder *folder)
{
    return folder->path;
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

static int survey(struct image_folder *folder)
{
    DIR *listing = folder_make(folder->path) ? opendir(folder->path) : NULL;
    if (!listing)
        return errno;
    folder->total = folder->next = folder->count = 0;
    for (struct dirent *entry; !is_late(folder) && (entry = readdir(listing));)
        note_file(folder, listing, entry->d_name);
    closedir(listing);
    keep_oldest(folder);
    folder->surveyed = !is_late(folder);
    return folder->surveyed ? 0 : ECANCELED;
}

static int remove_oldest(struct image_folder *folder)
{
    char path[PATH_MAX];
    const struct saved_file *file = &folder->oldest[folder->next++];
    folder->total -= file->size;
    if (unlink(text_format(path, sizeof path, "%s/%s", folder->path, file->name)) == 0)
        return 0;
    /* Someone else has been tidying, so the total is wrong. */
    folder->surveyed = false;
    return errno == ENOENT ? 0 : errno;
}

static int make_room(struct image_folder *folder, uint64_t room, uint64_t limit)
{
    int error = room > limit ? EFBIG : 0;
    while (!error && (!folder->surveyed || folder->total + room > limit))
        error = is_late(folder)                                    ? ECANCELED
                : folder->surveyed && folder->next < folder->count ? remove_oldest(folder)
                                                                   : survey(folder);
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

int image_folder_add(struct image_folder *folder, const struct image_entry *entry, uint64_t limit)
{
    print_ending(entry->unix_time + MAX_ANALYSIS_DELAY, folder->near_future);
    int error = make_room(folder, entry->length, limit);
    if (!error)
        error = write_file(folder, entry);
    if (error == ENOENT) {
        /* The folder has been removed or moved away. */
        error = survey(folder);
        error = error ? error : write_file(folder, entry);
    }
    folder->total += error ? 0 : entry->length;
    return error;
}
