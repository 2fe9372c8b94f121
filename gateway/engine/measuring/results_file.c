#include "gateway/engine/measuring/results_file.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/alloc.h"
#include "gateway/base/line_file.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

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

struct results_file {
    struct loop *loop;
    char *path;
    enum { RESTING, WRITING, WAITING_TO_RETRY } state;
    bool freed;
    struct evbuffer *waiting;
    struct evbuffer *draft; /* the thread's while it writes, like `append` */
    struct line_append append;
    struct waiter_list for_draft, for_waiting;
    char fault[300];
    struct timer *retry;
    struct results_counts counts;
    struct counter_set counter_set;
};

static void write_draft(void *context)
{
    struct results_file *file = context;
    line_file_append(file->path, &file->append);
}

static void on_written(void *context);

static void begin_write(void *context)
{
    struct results_file *file = context;
    timer_at(file->retry, NEVER);
    evbuffer_add_buffer(file->draft, file->waiting);
    waiters_move(&file->for_waiting, &file->for_draft);
    file->append = (struct line_append){.lines = (const char *)evbuffer_pullup(file->draft, -1),
                                        .length = evbuffer_get_length(file->draft),
                                        .durable = !TAILQ_EMPTY(&file->for_draft)};
    file->state = WRITING;
    loop_offload(file->loop, WORK_FILES, write_draft, on_written, file);
}

static void note_outcome(struct results_file *file)
{
    const struct line_append *append = &file->append;
    bool had_fault = *file->fault;
    *file->fault = '\0';
    if (append->error)
        text_format(file->fault, sizeof file->fault, "cannot write %s: %s", file->path,
                    strerror(append->error));
    file->counts.write_failures += append->error != 0;
    if (*append->torn)
        log_warning("%s ended in part of a line, which was removed: %s", file->path, append->torn);
    if (append->error && !had_fault)
        log_error("%s; the lines wait, and are tried again", file->fault);
    else if (!append->error && had_fault)
        log_info("%s is written again", file->path);
}

static void destroy(struct results_file *file)
{
    if (evbuffer_get_length(file->draft))
        log_error("%zu bytes of results for %s are lost", evbuffer_get_length(file->draft),
                  file->path);
    evbuffer_free(file->waiting);
    evbuffer_free(file->draft);
    timer_free(file->retry);
    free(file->path);
    free(file);
}

static void on_written(void *context)
{
    struct results_file *file = context;
    note_outcome(file);
    evbuffer_drain(file->draft, file->append.written);
    file->state = file->append.error ? WAITING_TO_RETRY : RESTING;
    waiters_end(&file->for_draft, &(struct outcome){.code = RESULT_DONE, .cause = ""});
    bool has_more = evbuffer_get_length(file->waiting);
    if (!TAILQ_EMPTY(&file->for_waiting) || (has_more && (file->state == RESTING || file->freed)))
        begin_write(file);
    else if (file->freed)
        destroy(file);
    else if (file->state == WAITING_TO_RETRY)
        timer_after(file->retry, RETRY_INTERVAL);
}

struct results_file *results_file_new(struct loop *loop, const char *path, const char *name)
{
    struct results_file *file = NEW(struct results_file);
    file->loop = loop;
    file->path = xstrdup(path);
    file->waiting = must(evbuffer_new());
    file->draft = must(evbuffer_new());
    file->retry = timer_new(loop, begin_write, file);
    TAILQ_INIT(&file->for_draft);
    TAILQ_INIT(&file->for_waiting);
    counters_add(&loop->counters, &file->counter_set, "results", name, counters, &file->counts);
    return file;
}

void results_file_free(struct results_file *file)
{
    if (!file)
        return;
    counters_remove(&file->counter_set);
    file->freed = true;
    if (file->state == RESTING)
        destroy(file);
    else if (file->state == WAITING_TO_RETRY)
        begin_write(file);
}

void results_file_print(struct results_file *file, const char *format, ...)
{
    file->counts.lines++;
    if (evbuffer_get_length(file->draft) + evbuffer_get_length(file->waiting) > MAX_WAITING_BYTES) {
        file->counts.lost_lines++;
        return;
    }
    va_list arguments;
    va_start(arguments, format);
    evbuffer_add_vprintf(file->waiting, format, arguments);
    va_end(arguments);
    evbuffer_add(file->waiting, "\n", 1);
    if (file->state == RESTING)
        begin_write(file);
}

void results_file_flush(struct results_file *file, struct waiter *waiter)
{
    waiter_join(waiter, &file->for_waiting);
    if (file->state != WRITING)
        begin_write(file);
}

const char *results_file_fault(const struct results_file *file)
{
    return file->fault;
}
