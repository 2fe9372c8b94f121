/* With a 32-bit time_t, stat fails from 2038 on. */
#ifndef _TIME_BITS
#define _TIME_BITS 64
#endif

#include "adapters/shm/recorder.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "adapters/common/command.h"
#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "gateway/base/worker.h"
#include "proto/bytes.h"

/* Without this word, a user's own data.20270115.csv would be taken for one of our parts. */
#define PART_WORD ".part"
enum { PART_DIGITS = 6, MAX_ROW = 4096 };

/* A file that has been rotated out: data.csv becomes data.part000001.csv. */
struct part {
    uint64_t number, size;
};

/* The latest part goes to the disk on a thread, since a wait for that would miss blocks. */
struct part_sync {
    bool begun;
    sem_t ended;
    int fd, error;
    char path[PATH_MAX];
};

struct record_file {
    struct record_file_options output;
    const char *header;
    int fd;
    bool is_stream;
    uint64_t size;
    char folder[PATH_MAX];
    char stem[NAME_MAX + 1];
    const char *extension;
    struct part_sync sync;
};

static bool report_error(const char *action, const char *path, const char *remedy)
{
    failure("cannot %s %s: %s; %s", action, path, strerror(errno), remedy);
    return false;
}

static void split_path(struct record_file *file)
{
    const char *path = file->output.path, *slash = strrchr(path, '/');
    const char *name = slash ? slash + 1 : path, *dot = strrchr(name, '.');
    file->extension = dot && dot > name ? dot : name + strlen(name);
    text_format(file->folder, sizeof file->folder, "%s%.*s", slash ? "" : "./", (int)(name - path),
                path);
    text_format(file->stem, sizeof file->stem, "%.*s" PART_WORD, (int)(file->extension - name),
                name);
}

static char *part_path(const struct record_file *file, uint64_t number, char path[PATH_MAX])
{
    return text_format(path, PATH_MAX, "%s%s%0*llu%s", file->folder, file->stem, PART_DIGITS,
                       (unsigned long long)number, file->extension);
}

static bool identify_part(const struct record_file *file, const char *name, struct part *part)
{
    if (strncmp(name, file->stem, strlen(file->stem)) != 0)
        return false;
    part->number = strtoull(name + strlen(file->stem), NULL, 10);
    char path[PATH_MAX];
    struct stat status;
    if (strcmp(part_path(file, part->number, path) + strlen(file->folder), name) != 0 ||
        stat(path, &status) != 0)
        return false;
    part->size = (uint64_t)status.st_size;
    return true;
}

static int compare_parts(const void *a, const void *b)
{
    uint64_t first = ((const struct part *)a)->number, second = ((const struct part *)b)->number;
    return (first > second) - (first < second);
}

/* Oldest first, for the caller to free; or NULL. The folder is read anew each time, since users
 * move parts away. */
static struct part *list_parts(const struct record_file *file, size_t *count)
{
    DIR *folder = opendir(file->folder);
    if (!folder) {
        report_error("list", file->folder, "rotation needs permission to read the folder");
        return NULL;
    }
    struct part *parts = NEW(struct part);
    *count = 0;
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (identify_part(file, entry->d_name, &parts[*count]))
            parts = xrealloc(parts, ++*count + 1, sizeof *parts);
    closedir(folder);
    qsort(parts, *count, sizeof *parts, compare_parts);
    return parts;
}

/* Removes the oldest parts until the current file can grow to its full size. */
static bool make_room(const struct record_file *file)
{
    if (!file->output.limit)
        return true;
    size_t count;
    struct part *parts = list_parts(file, &count);
    if (!parts)
        return false;
    uint64_t total = file->output.rotate;
    for (size_t i = 0; i < count; i++)
        total += parts[i].size;
    bool ok = true;
    for (size_t i = 0; ok && i < count && total > file->output.limit; i++) {
        char path[PATH_MAX];
        if (unlink(part_path(file, parts[i].number, path)) != 0 && errno != ENOENT)
            ok = report_error("remove", path, "--limit needs permission to write in the folder");
        total -= parts[i].size;
    }
    free(parts);
    return ok;
}

static bool append(struct record_file *file, const char *rows, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t written = write(file->fd, rows + done, length - done);
        if (written < 0 && errno == EINTR)
            continue;
        if (written < 0) {
            if (errno != EPIPE)
                report_error("write", file->output.path,
                             "what was recorded is kept; make room, or record with --limit");
            const char *end = memrchr(rows, '\n', done);
            off_t whole = (off_t)file->size + (end ? end + 1 - rows : 0);
            if (!file->is_stream && ftruncate(file->fd, whole) != 0)
                report_error("trim", file->output.path, "its last row may be cut short");
            return false;
        }
        done += (size_t)written;
    }
    file->size += length;
    return true;
}

/* Drops what a kill or a power cut left after the last whole row. */
static bool trim_to_whole_rows(struct record_file *file)
{
    char tail[MAX_ROW];
    for (const char *end = NULL; !end && file->size;) {
        size_t length = (size_t)MIN(file->size, sizeof tail);
        file->size -= length;
        if (pread(file->fd, tail, length, (off_t)file->size) != (ssize_t)length)
            return report_error("read", file->output.path, "check the disk");
        end = memrchr(tail, '\n', length);
        file->size += end ? (size_t)(end + 1 - tail) : 0;
    }
    return ftruncate(file->fd, (off_t)file->size) == 0 ||
           report_error("trim", file->output.path, "choose another file");
}

static bool resume(struct record_file *file)
{
    const struct record_file_options *output = &file->output;
    if (flock(file->fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        failure("another recorder is writing %s; stop it, or choose another file", output->path);
        return false;
    }
    file->size = (uint64_t)lseek(file->fd, 0, SEEK_END);
    char start[MAX_ROW];
    size_t length = (size_t)MIN(file->size, strlen(file->header));
    if (pread(file->fd, start, length, 0) != (ssize_t)length ||
        memcmp(start, file->header, length) != 0) {
        failure("%s exists and is not a recording, or differs in --decimal-comma; choose another "
                "file, or remove it",
                output->path);
        return false;
    }
    return trim_to_whole_rows(file);
}

static bool open_current(struct record_file *file)
{
    const struct record_file_options *output = &file->output;
    int access = file->is_stream ? O_WRONLY : O_RDWR | O_CREAT;
    file->fd = strcmp(output->path, "-") == 0
                   ? dup(STDOUT_FILENO)
                   : open(output->path, access | O_APPEND | O_CLOEXEC, 0666);
    if (file->fd < 0)
        return report_error("open", output->path,
                            "choose a file in a folder that you may write in");
    if (!file->is_stream && !(resume(file) && make_room(file)))
        return false;
    return file->size || append(file, file->header, strlen(file->header));
}

static void *sync_part(void *context)
{
    struct part_sync *sync = context;
    sync->error = fdatasync(sync->fd) == 0 ? 0 : errno;
    close(sync->fd);
    sem_post(&sync->ended);
    return NULL;
}

static void begin_sync(struct part_sync *sync, int fd)
{
    sync->begun = true;
    sync->fd = fd;
    sem_init(&sync->ended, 0, 0);
    if (thread_start(sync_part, sync) != 0)
        sync_part(sync);
}

static bool end_sync(struct part_sync *sync)
{
    if (!sync->begun)
        return true;
    while (sem_wait(&sync->ended) != 0 && errno == EINTR)
        continue;
    sem_destroy(&sync->ended);
    sync->begun = false;
    errno = sync->error;
    return !errno || report_error("write", sync->path, "check the disk");
}

static bool rotate(struct record_file *file)
{
    size_t count;
    struct part *parts = end_sync(&file->sync) ? list_parts(file, &count) : NULL;
    if (!parts)
        return false;
    char *path = file->sync.path;
    part_path(file, count ? parts[count - 1].number + 1 : 1, path);
    free(parts);
    if (rename(file->output.path, path) != 0 && errno != ENOENT)
        return report_error("rename", file->output.path,
                            "rotation needs permission to write in the folder");
    begin_sync(&file->sync, file->fd);
    return open_current(file);
}

struct record_file *record_file_open(const struct record_file_options *output, const char *header)
{
    struct record_file *file = NEW(struct record_file);
    struct stat status;
    *file = (struct record_file){
        .output = *output,
        .header = header,
        .fd = -1,
        .is_stream = strcmp(output->path, "-") == 0 ||
                     (stat(output->path, &status) == 0 && !S_ISREG(status.st_mode))};
    split_path(file);
    if (file->is_stream && output->rotate)
        failure("%s is not a file, so it cannot be rotated; leave out --rotate and --limit",
                output->path);
    else if (open_current(file))
        return file;
    if (file->fd >= 0)
        close(file->fd);
    free(file);
    return NULL;
}

bool record_file_write(struct record_file *file, const char *rows, size_t length)
{
    uint64_t max_size = file->output.rotate;
    while (max_size && file->size + length > max_size) {
        const char *end =
            memrchr(rows, '\n', file->size < max_size ? (size_t)(max_size - file->size) : 0);
        size_t fitting = end ? (size_t)(end + 1 - rows) : 0;
        if (!append(file, rows, fitting) || !rotate(file))
            return false;
        rows += fitting;
        length -= fitting;
    }
    return append(file, rows, length);
}

bool record_file_close(struct record_file *file)
{
    bool ok = file->is_stream || file->fd < 0 || fdatasync(file->fd) == 0 ||
              report_error("write", file->output.path, "check the disk");
    ok &= end_sync(&file->sync);
    if (file->fd >= 0)
        close(file->fd);
    free(file);
    return ok;
}
