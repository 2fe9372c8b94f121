#include "gateway/storage/results_file.h"

#include <event2/buffer.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/storage/disk_status.h"

#define RETRY_INTERVAL SECOND
enum { MAX_WAITING_BYTES = 1 << 20 };

struct results_counts {
    uint64_t lines, lost_lines, write_failures;
};

static const struct counter counters[] = {
    COUNTER(struct results_counts, lines, "Lines for the results file"),
    COUNTER(struct results_counts, lost_lines, "Those given up, as too many waited for the disk"),
    COUNTER(struct results_counts, write_failures, "Failures to write the results file"),
    {0},
};

/* There is one for each path, so that its lines keep their order when several cycles share it, and
 * when a reload replaces its cycle. It lasts until it has no user and no write under way. */
struct writer {
    LIST_ENTRY(writer) entry;
    LIST_HEAD(, results_file) users;
    struct loop *loop;
    char *path;
    enum { IDLE, WRITING, WAITING_TO_RETRY } state;
    struct evbuffer *waiting;
    struct evbuffer *draft; /* the thread's while it writes, like `append` */
    struct line_append append;
    bool needs_sync;
    struct waiter_list for_draft, for_waiting; /* these end at a failure too */
    struct waiter_list until_draft_written, until_waiting_written;
    struct disk_status disk;
    struct timer *retry;
};

struct results_file {
    LIST_ENTRY(results_file) entry;
    struct writer *writer;
    struct results_counts counts;
    struct counter_set counter_set;
};

static LIST_HEAD(, writer) writers;
static const struct outcome done = {.code = RESULT_DONE, .cause = ""};

static void write_draft(void *context)
{
    struct writer *writer = context;
    line_file_append(writer->path, &writer->append);
}

static void on_written(void *context);

static void begin_write(void *context)
{
    struct writer *writer = context;
    timer_at(writer->retry, NEVER);
    evbuffer_add_buffer(writer->draft, writer->waiting);
    waiters_move(&writer->for_waiting, &writer->for_draft);
    waiters_move(&writer->until_waiting_written, &writer->until_draft_written);
    writer->append = (struct line_append){.lines = (const char *)evbuffer_pullup(writer->draft, -1),
                                          .length = evbuffer_get_length(writer->draft),
                                          .durable = writer->needs_sync};
    writer->needs_sync = false;
    writer->state = WRITING;
    disk_write_begins(&writer->disk, writer->path);
    loop_offload(writer->loop, WORK_RESULTS, write_draft, on_written, writer);
}

static void count_failure(struct writer *writer)
{
    struct results_file *file;
    LIST_FOREACH (file, &writer->users, entry)
        file->counts.write_failures++;
}

static void on_hang(void *context)
{
    struct writer *writer = context;
    count_failure(writer);
    waiters_end(&writer->for_draft, &done);
    waiters_end(&writer->for_waiting, &done);
}

static void destroy(struct writer *writer)
{
    if (evbuffer_get_length(writer->draft))
        log_error("%zu bytes of results for %s are lost", evbuffer_get_length(writer->draft),
                  writer->path);
    LIST_REMOVE(writer, entry);
    disk_status_destroy(&writer->disk);
    evbuffer_free(writer->waiting);
    evbuffer_free(writer->draft);
    timer_free(writer->retry);
    free(writer->path);
    free(writer);
}

static void on_written(void *context)
{
    struct writer *writer = context;
    const struct line_append *append = &writer->append;
    if (*append->torn)
        log_warning("%s ended in part of a line, which was removed: %s", writer->path,
                    append->torn);
    if (append->error)
        count_failure(writer);
    disk_write_ends(&writer->disk, append->error ? file_error(append->error) : NULL);
    evbuffer_drain(writer->draft, append->written);
    writer->state = append->error ? WAITING_TO_RETRY : IDLE;
    if (!append->error)
        waiters_end(&writer->until_draft_written, &done);
    waiters_end(&writer->for_draft, &done);

    bool unused = LIST_EMPTY(&writer->users);
    bool has_more = evbuffer_get_length(writer->waiting) || writer->needs_sync;
    if (!TAILQ_EMPTY(&writer->for_waiting) || (has_more && (writer->state == IDLE || unused)))
        begin_write(writer);
    else if (unused)
        destroy(writer);
    else if (writer->state == WAITING_TO_RETRY)
        timer_after(writer->retry, RETRY_INTERVAL);
}

static struct writer *writer_for(struct loop *loop, const char *path)
{
    struct writer *writer;
    LIST_FOREACH (writer, &writers, entry)
        if (writer->loop == loop && strcmp(writer->path, path) == 0)
            return writer;
    writer = NEW(struct writer);
    writer->loop = loop;
    writer->path = xstrdup(path);
    writer->waiting = must(evbuffer_new());
    writer->draft = must(evbuffer_new());
    writer->retry = timer_new(loop, begin_write, writer);
    writer->disk = (struct disk_status){"results", "the lines wait, and are tried again", on_hang,
                                        .context = writer};
    disk_status_init(&writer->disk, loop);
    TAILQ_INIT(&writer->for_draft);
    TAILQ_INIT(&writer->for_waiting);
    TAILQ_INIT(&writer->until_draft_written);
    TAILQ_INIT(&writer->until_waiting_written);
    LIST_INSERT_HEAD(&writers, writer, entry);
    return writer;
}

struct results_file *results_file_new(struct loop *loop, const char *path, const char *name)
{
    struct results_file *file = NEW(struct results_file);
    file->writer = writer_for(loop, path);
    LIST_INSERT_HEAD(&file->writer->users, file, entry);
    counters_add(&loop->counters, &file->counter_set, "results", name, counters, &file->counts);
    return file;
}

void results_file_free(struct results_file *file)
{
    if (!file)
        return;
    struct writer *writer = file->writer;
    counters_remove(&file->counter_set);
    LIST_REMOVE(file, entry);
    free(file);
    if (!LIST_EMPTY(&writer->users))
        return;
    if (writer->state == IDLE)
        destroy(writer);
    else if (writer->state == WAITING_TO_RETRY)
        begin_write(writer);
}

bool results_file_add(struct results_file *file, const char *line, uint32_t burst)
{
    struct writer *writer = file->writer;
    size_t unwritten = evbuffer_get_length(writer->draft) + evbuffer_get_length(writer->waiting);
    file->counts.lines++;
    if (unwritten > MAX_WAITING_BYTES + (size_t)burst * LINE_FILE_MAX_LINE / 2) {
        file->counts.lost_lines++;
        return false;
    }
    evbuffer_add_printf(writer->waiting, "%s\n", line);
    if (writer->state == IDLE)
        begin_write(writer);
    return true;
}

void results_file_await_lines(struct results_file *file, struct waiter *waiter)
{
    waiter_join(waiter, &file->writer->until_waiting_written);
}

void results_file_flush(struct results_file *file, struct waiter *waiter)
{
    struct writer *writer = file->writer;
    writer->needs_sync = true;
    if (waiter)
        waiter_join(waiter, &writer->for_waiting);
    if (writer->disk.hangs)
        waiters_end(&writer->for_waiting, &done);
    else if (writer->state == IDLE || (waiter && writer->state == WAITING_TO_RETRY))
        begin_write(writer);
}

const char *results_file_fault(const struct results_file *file)
{
    return file->writer->disk.fault;
}
