#include "gateway/engine/analysis_pool.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "gateway/config/limits.h"

/* Enough to keep a thread busy while the next pictures are on the wire. */
enum { BACKLOG_PER_THREAD = 4 };

struct pool_counts {
    uint64_t pictures, times_behind;
};

static const struct counter counters[] = {
    COUNTER(struct pool_counts, pictures, "Pictures analysed"),
    COUNTER(struct pool_counts, times_behind, "Times that new exposures had to wait for analysis"),
    {0},
};

TAILQ_HEAD(client_list, pool_client);

struct pool_queue {
    struct analysis_pool *pool;
    size_t backlog; /* waiting here, or with the threads */
    struct client_list waiting, held;
    bool owed[MAX_DRIVERS]; /* one exposure, since it was held */
    struct timer *catch_up;
};

struct analysis_pool {
    struct loop *loop;
    struct pool_queue queues[2]; /* the second is urgent */
    size_t turn;
    unsigned with_threads;
    struct timer *refill;
    struct pool_counts counts;
    struct counter_set counter_set;
};

static bool is_behind(const struct pool_queue *queue)
{
    return queue->backlog >= (size_t)BACKLOG_PER_THREAD * queue->pool->loop->analysis_threads;
}

static void resume_held_clients(void *context)
{
    struct pool_queue *queue = context;
    for (struct pool_client *client; !is_behind(queue) && (client = TAILQ_FIRST(&queue->held));) {
        pool_leave(client);
        queue->owed[client->driver] = true;
        client->resume(client);
    }
}

static void feed_threads(void *context);

struct analysis_pool *pool_new(struct loop *loop)
{
    struct analysis_pool *pool = NEW(struct analysis_pool);
    pool->loop = loop;
    pool->refill = timer_new(loop, feed_threads, pool);
    for (struct pool_queue *queue = pool->queues; queue < pool->queues + 2; queue++) {
        queue->pool = pool;
        queue->catch_up = timer_new(loop, resume_held_clients, queue);
        TAILQ_INIT(&queue->waiting);
        TAILQ_INIT(&queue->held);
    }
    counters_add(&loop->counters, &pool->counter_set, "analysis", "", counters, &pool->counts);
    return pool;
}

void pool_free(struct analysis_pool *pool)
{
    counters_remove(&pool->counter_set);
    timer_free(pool->queues[0].catch_up);
    timer_free(pool->queues[1].catch_up);
    timer_free(pool->refill);
    free(pool);
}

bool pool_is_idle(const struct analysis_pool *pool)
{
    return !pool->queues[0].backlog && !pool->queues[1].backlog;
}

bool pool_admits(struct analysis_pool *pool, struct pool_client *client, uint16_t driver,
                 bool urgent)
{
    struct pool_queue *queue = client->queue = &pool->queues[urgent];
    bool admitted = queue->owed[driver] || (!is_behind(queue) && TAILQ_EMPTY(&queue->held));
    queue->owed[driver] = false;
    if (!admitted) {
        pool->counts.times_behind += TAILQ_EMPTY(&queue->held);
        client->driver = driver;
        TAILQ_INSERT_TAIL(&queue->held, client, entry);
    }
    return admitted;
}

void pool_leave(struct pool_client *client)
{
    TAILQ_REMOVE(&client->queue->held, client, entry);
}

static void take_out(struct pool_client *client)
{
    struct pool_queue *queue = client->queue;
    if (client->is_with_threads)
        queue->pool->with_threads--;
    else
        TAILQ_REMOVE(&queue->waiting, client, entry);
    client->is_with_threads = false;
    queue->backlog--;
    if (!is_behind(queue) && !TAILQ_EMPTY(&queue->held))
        timer_at(queue->catch_up, 0);
}

static void analyse(void *context)
{
    struct pool_client *client = context;
    client->analyse(client);
}

static void on_analysed(void *context);

/* Each thread has its next picture ready, so that none waits for the loop. */
static void feed_threads(void *context)
{
    struct analysis_pool *pool = context;
    while (pool->with_threads < 2 * pool->loop->analysis_threads) {
        if (!TAILQ_EMPTY(&pool->queues[!pool->turn].waiting))
            pool->turn = !pool->turn;
        struct pool_client *client = TAILQ_FIRST(&pool->queues[pool->turn].waiting);
        if (!client)
            return;
        TAILQ_REMOVE(&client->queue->waiting, client, entry);
        client->is_with_threads = true;
        pool->with_threads++;
        loop_offload(pool->loop, WORK_ANALYSIS, analyse, on_analysed, client);
    }
}

static void on_analysed(void *context)
{
    struct pool_client *client = context;
    struct analysis_pool *pool = client->queue->pool;
    pool->counts.pictures++;
    take_out(client);
    feed_threads(pool);
    client->analysed(client);
}

void pool_submit(struct pool_client *client)
{
    client->queue->backlog++;
    TAILQ_INSERT_TAIL(&client->queue->waiting, client, entry);
    feed_threads(client->queue->pool);
}

/* The threads are fed on the next turn, since a stop goes on to withdraw the rest. */
bool pool_withdraw(struct pool_client *client)
{
    struct analysis_pool *pool = client->queue->pool;
    if (client->is_with_threads && !loop_withdraw(pool->loop, WORK_ANALYSIS, client))
        return false;
    take_out(client);
    timer_at(pool->refill, 0);
    return true;
}
