#include "gateway/base/worker.h"

#include <event2/event.h>
#include <malloc.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/queue.h"

/* glibc would reserve 8 MB for each, and musl give only 128 kB. */
enum { STACK_BYTES = 2 << 20 };

struct work {
    STAILQ_ENTRY(work) entry;
    void (*work)(void *), (*done)(void *);
    void *context;
    const char *path; /* or NULL */
};

STAILQ_HEAD(work_list, work);

struct worker {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct work_list waiting, running, finished;
    unsigned threads, max_threads;
    unsigned unfinished; /* waiting, or on a thread */
    bool closing;
    size_t outstanding; /* touched by the loop only */
    int signal_fd;
    struct event *signal;
};

unsigned thread_processors(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? (unsigned)CPU_COUNT(&allowed) : 1;
}

int thread_start(void *(*run)(void *), void *context)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_t thread;
    int error = pthread_create(&thread, &attributes, run, context);
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error ? error : pthread_detach(thread);
}

static bool has_path(const struct work_list *list, const char *path)
{
    const struct work *work = path ? STAILQ_FIRST(list) : NULL;
    while (work && !(work->path && strcmp(work->path, path) == 0))
        work = STAILQ_NEXT(work, entry);
    return work;
}

/* The oldest work whose path no thread is busy with; or NULL. */
static struct work *next_work(const struct worker *worker)
{
    struct work *work = STAILQ_FIRST(&worker->waiting);
    while (work && has_path(&worker->running, work->path))
        work = STAILQ_NEXT(work, entry);
    return work;
}

static void do_waiting_work(struct worker *worker)
{
    for (struct work *work; (work = next_work(worker));) {
        STAILQ_REMOVE(&worker->waiting, work, work, entry);
        STAILQ_INSERT_TAIL(&worker->running, work, entry);
        pthread_mutex_unlock(&worker->lock);
        work->work(work->context);
        pthread_mutex_lock(&worker->lock);
        worker->unfinished--;
        STAILQ_REMOVE(&worker->running, work, work, entry);
        STAILQ_INSERT_TAIL(&worker->finished, work, entry);
        eventfd_write(worker->signal_fd, 1);
    }
}

static void *run_thread(void *context)
{
    struct worker *worker = context;
    pthread_mutex_lock(&worker->lock);
    for (do_waiting_work(worker); !worker->closing; do_waiting_work(worker))
        pthread_cond_wait(&worker->changed, &worker->lock);
    worker->threads--;
    pthread_cond_broadcast(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
    return NULL;
}

static void on_finished(evutil_socket_t fd, short what, void *context)
{
    struct worker *worker = context;
    eventfd_t count;
    eventfd_read(fd, &count);
    pthread_mutex_lock(&worker->lock);
    struct work *work = STAILQ_FIRST(&worker->finished);
    STAILQ_INIT(&worker->finished);
    pthread_mutex_unlock(&worker->lock);
    while (work) {
        struct work *next = STAILQ_NEXT(work, entry);
        worker->outstanding--;
        work->done(work->context);
        free(work);
        work = next;
    }
}

struct worker *worker_new(struct event_base *base, unsigned max_threads)
{
#ifdef M_ARENA_MAX
    /* glibc would give each thread a heap of its own, at 64 MB of address space each. */
    mallopt(M_ARENA_MAX, 1);
#endif
    struct worker *worker = NEW(struct worker);
    worker->max_threads = max_threads;
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->changed, NULL);
    STAILQ_INIT(&worker->waiting);
    STAILQ_INIT(&worker->running);
    STAILQ_INIT(&worker->finished);
    worker->signal_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    worker->signal =
        must(event_new(base, worker->signal_fd, EV_READ | EV_PERSIST, on_finished, worker));
    must_watch(worker->signal);
    return worker;
}

void worker_submit(struct worker *worker, const char *path, void (*work)(void *),
                   void (*done)(void *), void *context)
{
    struct work *item = NEW(struct work);
    *item = (struct work){.work = work, .done = done, .context = context, .path = path};
    worker->outstanding++;
    pthread_mutex_lock(&worker->lock);
    bool follows = has_path(&worker->running, path) || has_path(&worker->waiting, path);
    STAILQ_INSERT_TAIL(&worker->waiting, item, entry);
    if (++worker->unfinished > worker->threads && !follows && worker->threads < worker->max_threads)
        worker->threads += thread_start(run_thread, worker) == 0;
    if (!worker->threads)
        do_waiting_work(worker); /* late is better than never */
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->lock);
}

bool worker_withdraw(struct worker *worker, const void *context)
{
    pthread_mutex_lock(&worker->lock);
    struct work *item = STAILQ_FIRST(&worker->waiting);
    while (item && item->context != context)
        item = STAILQ_NEXT(item, entry);
    bool found = item;
    if (found) {
        STAILQ_REMOVE(&worker->waiting, item, work, entry);
        worker->unfinished--;
        worker->outstanding--;
        free(item);
    }
    pthread_mutex_unlock(&worker->lock);
    return found;
}

bool worker_is_busy(const struct worker *worker)
{
    return worker->outstanding > 0;
}

bool worker_poll(struct worker *worker, int timeout_ms)
{
    if (!worker_is_busy(worker))
        return false;
    poll(&(struct pollfd){.fd = worker->signal_fd, .events = POLLIN}, 1, timeout_ms);
    on_finished(worker->signal_fd, EV_READ, worker);
    return true;
}

bool worker_finish(struct worker *worker)
{
    bool any = worker_is_busy(worker);
    while (worker_poll(worker, -1))
        continue;
    return any;
}

void worker_free(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->closing = true;
    pthread_cond_broadcast(&worker->changed);
    while (worker->threads)
        pthread_cond_wait(&worker->changed, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
    event_free(worker->signal);
    close(worker->signal_fd);
    free(worker);
}
