#include "gateway/storage/results_folder.h"

#include <errno.h>
#include <event2/buffer.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/storage/disk_status.h"

#define RETRY_INTERVAL SECOND
enum { MAX_WAITING_BYTES = 16 << 20, TIME_SIZE = 32 };

struct folder_counts {
    uint64_t files, lost_files, write_failures;
};

static const struct counter counters[] = {
    COUNTER(struct folder_counts, files, "Complete runs whose file has got its name"),
    COUNTER(struct folder_counts, lost_files, "Runs given up, as too many waited for the disk"),
    COUNTER(struct folder_counts, write_failures, "Failures to write a run's file"),
    {0},
};

struct run_file {
    TAILQ_ENTRY(run_file) entry;
    char time[TIME_SIZE];
    enum { RUN_OPEN, RUN_COMPLETE, RUN_BROKEN_OFF } state;
    bool wanted, kept; /* it is kept if it is wanted and there is room */
    size_t length;     /* of all its lines */
    struct evbuffer *new_lines;
    struct waiter_list named;

    /* The thread's while it writes. All lines are kept, in case someone removes the file. */
    struct evbuffer *lines;
    size_t written;
    unsigned copy; /* from 1, among the files with this time; 0 until it has been made */
};

/* It lasts until it has been freed and has no write under way. */
struct results_folder {
    struct loop *loop;
    char *path, *name;
    TAILQ_HEAD(, run_file) files; /* only the first is written */
    struct run_file *open;        /* or NULL; in `files` once it is kept */
    enum { IDLE, WRITING, WAITING_TO_RETRY } state;
    bool freed;
    struct waiter_list waiters;
    struct disk_status disk;
    struct timer *retry;
    struct throttle losses;
    struct folder_counts counts;
    struct counter_set counter_set;

    /* The thread's while it writes. */
    struct run_file *job;
    bool job_ends_file, job_names_file;
    int error;
    char last_time[TIME_SIZE];
    unsigned last_copy;
};

static const struct outcome done = {.code = RESULT_DONE, .cause = ""};

/* On the thread. Each function returns 0 or an errno value. */

static const char *path_of(const struct results_folder *folder, unsigned copy, const char *suffix,
                           char path[PATH_MAX])
{
    char number[16] = "";
    if (copy > 1)
        text_format(number, sizeof number, "_%03u", copy);
    return text_format(path, PATH_MAX, "%s/%s-%s%s.%s", folder->path, folder->name,
                       folder->job->time, number, suffix);
}

/* Two runs may begin in one second, and the wall clock may stand still or go back. */
static int make_file(struct results_folder *folder, struct run_file *file)
{
    char path[PATH_MAX];
    if (!folder_make(folder->path))
        return errno;
    unsigned copy = strcmp(folder->last_time, file->time) == 0 ? folder->last_copy + 1 : 1;
    for (;; copy++) {
        if (access(path_of(folder, copy, "txt", path), F_OK) == 0)
            continue;
        int fd = open(path_of(folder, copy, "partial", path),
                      O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
        if (fd < 0 && errno != EEXIST)
            return errno;
        if (fd >= 0) {
            close(fd);
            break;
        }
    }
    file->written = 0;
    file->copy = folder->last_copy = copy;
    memcpy(folder->last_time, file->time, TIME_SIZE);
    return 0;
}

static bool holds_what_was_written(const struct results_folder *folder, const struct run_file *file)
{
    char path[PATH_MAX];
    struct stat status;
    return stat(path_of(folder, file->copy, "partial", path), &status) == 0 &&
           (size_t)status.st_size == file->written;
}

static int append_lines(struct results_folder *folder, struct run_file *file)
{
    char path[PATH_MAX];
    size_t length = evbuffer_get_length(file->lines);
    const char *lines = length ? (const char *)evbuffer_pullup(file->lines, -1) : "";
    struct line_append append = {.lines = lines + file->written,
                                 .length = length - file->written,
                                 .durable = folder->job_ends_file};
    line_file_append(path_of(folder, file->copy, "partial", path), &append);
    file->written += append.written;
    return append.error ? append.error : holds_what_was_written(folder, file) ? 0 : ESTALE;
}

/* Some file systems, such as NFS, can refuse to replace a file only when they make a link. */
static int rename_without_replacing(const char *from, const char *to)
{
    enum { NO_REPLACE = 1 }; /* musl has neither this flag nor the call */
    if (syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, NO_REPLACE) == 0)
        return 0;
    if ((errno != EINVAL && errno != ENOSYS) || link(from, to) != 0)
        return errno;
    unlink(from);
    return 0;
}

static int name_file(const struct results_folder *folder, const struct run_file *file)
{
    char from[PATH_MAX], to[PATH_MAX];
    int error = EEXIST;
    path_of(folder, file->copy, "partial", from);
    for (unsigned copy = file->copy; error == EEXIST; copy++)
        error = rename_without_replacing(from, path_of(folder, copy, "txt", to));
    if (!error)
        file_sync_folder(to);
    return error;
}

static void write_file(void *context)
{
    struct results_folder *folder = context;
    struct run_file *file = folder->job;
    int error = file->copy && holds_what_was_written(folder, file) ? 0 : make_file(folder, file);
    if (!error)
        error = append_lines(folder, file);
    folder->error = !error && folder->job_names_file ? name_file(folder, file) : error;
}

/* On the loop. */

static void free_file(struct run_file *file)
{
    evbuffer_free(file->new_lines);
    evbuffer_free(file->lines);
    free(file);
}

static void destroy(struct results_folder *folder)
{
    unsigned lost = 0;
    for (struct run_file *file = TAILQ_FIRST(&folder->files), *next; file; file = next, lost++) {
        next = TAILQ_NEXT(file, entry);
        free_file(file);
    }
    if (lost)
        log_error("cycle %s: the results of %u run%s for %s are lost", folder->name, lost,
                  lost == 1 ? "" : "s", folder->path);
    disk_status_destroy(&folder->disk);
    timer_free(folder->retry);
    free(folder->path);
    free(folder->name);
    free(folder);
}

static void on_written(void *context);

static void begin_write(void *context)
{
    struct results_folder *folder = context;
    struct run_file *file = folder->job = TAILQ_FIRST(&folder->files);
    timer_at(folder->retry, NEVER);
    evbuffer_add_buffer(file->lines, file->new_lines);
    folder->job_ends_file = file->state != RUN_OPEN;
    folder->job_names_file = file->state == RUN_COMPLETE;
    folder->state = WRITING;
    disk_write_begins(&folder->disk, folder->path);
    loop_offload(folder->loop, WORK_RESULTS, write_file, on_written, folder);
}

static void write_if_needed(struct results_folder *folder)
{
    const struct run_file *file = TAILQ_FIRST(&folder->files);
    if (folder->state != IDLE)
        return;
    if (file && (file->state != RUN_OPEN || !file->copy || file->written < file->length))
        begin_write(folder);
    else if (folder->freed)
        destroy(folder);
    else
        waiters_end(&folder->waiters, &done);
}

static void on_failure(void *context)
{
    struct results_folder *folder = context;
    folder->counts.write_failures++;
    waiters_end(&folder->waiters, &done);
}

static void on_written(void *context)
{
    struct results_folder *folder = context;
    struct run_file *file = folder->job;
    disk_write_ends(&folder->disk, folder->error ? file_error(folder->error) : NULL);
    if (folder->error) {
        on_failure(folder);
        folder->state = WAITING_TO_RETRY;
        timer_after(folder->retry, RETRY_INTERVAL);
        if (folder->freed)
            destroy(folder);
        return;
    }
    if (folder->job_ends_file) {
        folder->counts.files += folder->job_names_file;
        waiters_end(&file->named, &done);
        TAILQ_REMOVE(&folder->files, file, entry);
        free_file(file);
    }
    folder->state = IDLE;
    write_if_needed(folder);
}

struct results_folder *results_folder_new(struct loop *loop, const char *path, const char *name)
{
    struct results_folder *folder = NEW(struct results_folder);
    folder->loop = loop;
    folder->path = xstrdup(path);
    folder->name = xstrdup(name);
    folder->retry = timer_new(loop, begin_write, folder);
    folder->disk = (struct disk_status){"results_dir", "the runs wait, and are tried again",
                                        on_failure, .context = folder};
    disk_status_init(&folder->disk, loop);
    TAILQ_INIT(&folder->files);
    TAILQ_INIT(&folder->waiters);
    counters_add(&loop->counters, &folder->counter_set, "results_dir", name, counters,
                 &folder->counts);
    return folder;
}

void results_folder_free(struct results_folder *folder)
{
    if (!folder)
        return;
    counters_remove(&folder->counter_set);
    folder->freed = true;
    if (folder->state == WAITING_TO_RETRY)
        begin_write(folder);
    else
        write_if_needed(folder);
}

void results_folder_begin_run(struct results_folder *folder, nanos unix_time)
{
    struct run_file *file = folder->open = NEW(struct run_file);
    time_t seconds = (time_t)(unix_time / SECOND);
    struct tm utc = {0};
    gmtime_r(&seconds, &utc);
    strftime(file->time, sizeof file->time, "%Y%m%dT%H%M%SZ", &utc);
    file->new_lines = must(evbuffer_new());
    file->lines = must(evbuffer_new());
    TAILQ_INIT(&file->named);
}

void results_folder_add(struct results_folder *folder, const char *line)
{
    evbuffer_add_printf(folder->open->new_lines, "%s\n", line);
    folder->open->length += strlen(line) + 1;
}

static bool has_room(const struct results_folder *folder)
{
    size_t count = 0, bytes = 0;
    const struct run_file *file;
    TAILQ_FOREACH (file, &folder->files, entry) {
        /* The first is left out, so that a single large run keeps out no other. */
        bytes += count++ ? file->length : 0;
    }
    return count < MAX_WAITING_RUNS && bytes < MAX_WAITING_BYTES;
}

void results_folder_keep_run(struct results_folder *folder)
{
    struct run_file *file = folder->open;
    file->wanted = true;
    if (!file->kept && has_room(folder)) {
        file->kept = true;
        TAILQ_INSERT_TAIL(&folder->files, file, entry);
    }
    write_if_needed(folder);
}

void results_folder_end_run(struct results_folder *folder, struct waiter *named)
{
    struct run_file *file = folder->open;
    folder->open = NULL;
    file->state = named ? RUN_COMPLETE : RUN_BROKEN_OFF;
    if (named)
        waiter_join(named, &file->named);
    if (file->kept) {
        write_if_needed(folder);
        return;
    }
    folder->counts.lost_files += file->wanted;
    if (file->wanted)
        log_warning_throttled(&folder->losses,
                              "cycle %s: a run gets no file, as too many wait for %s", folder->name,
                              folder->path);
    waiters_end(&file->named, &(struct outcome){.code = RESULT_NOT_GOOD, .cause = ""});
    free_file(file);
}

void results_folder_await(struct results_folder *folder, struct waiter *waiter)
{
    waiter_join(waiter, &folder->waiters);
    if (folder->disk.hangs)
        waiters_end(&folder->waiters, &done);
    else if (folder->state == WAITING_TO_RETRY)
        begin_write(folder);
    else
        write_if_needed(folder);
}

const char *results_folder_fault(const struct results_folder *folder)
{
    return folder->disk.fault;
}
