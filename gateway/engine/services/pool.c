#include "gateway/engine/services/pool.h"

#include <stdlib.h>

#include "gateway/config/config.h"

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

struct pool {
    struct loop *loop;
    size_t backlog, limit;
    TAILQ_HEAD(, pool_client) held;
    bool owed[MAX_DRIVERS]; /* one exposure, since it was held */
    struct timer *catch_up;
    struct pool_counts counts;
    struct counter_set counter_set;
};

static void resume_held_clients(void *context)
{
    struct pool *pool = context;
    if (pool->backlog >= pool->limit)
        return;
    for (struct pool_client *client; (client = TAILQ_FIRST(&pool->held));) {
        pool_leave(pool, client);
        pool->owed[client->driver] = true;
        client->resume(client);
    }
}

struct pool *pool_new(struct loop *loop)
{
    struct pool *pool = NEW(struct pool);
    pool->loop = loop;
    pool->limit = (size_t)BACKLOG_PER_THREAD * loop->analysis_threads;
    pool->catch_up = timer_new(loop, resume_held_clients, pool);
    TAILQ_INIT(&pool->held);
    counters_add(&loop->counters, &pool->counter_set, "analysis", "", counters, &pool->counts);
    return pool;
}

void pool_free(struct pool *pool)
{
    counters_remove(&pool->counter_set);
    timer_free(pool->catch_up);
    free(pool);
}

bool pool_is_idle(const struct pool *pool)
{
    return pool->backlog == 0;
}

bool pool_admits(struct pool *pool, struct pool_client *client, uint16_t driver)
{
    bool admitted = pool->owed[driver] || (pool->backlog < pool->limit && TAILQ_EMPTY(&pool->held));
    pool->owed[driver] = false;
    if (!admitted) {
        pool->counts.times_behind += TAILQ_EMPTY(&pool->held);
        client->driver = driver;
        TAILQ_INSERT_TAIL(&pool->held, client, entry);
    }
    return admitted;
}

void pool_leave(struct pool *pool, struct pool_client *client)
{
    TAILQ_REMOVE(&pool->held, client, entry);
}

static void shorten_backlog(struct pool *pool)
{
    if (--pool->backlog < pool->limit && !TAILQ_EMPTY(&pool->held))
        timer_at(pool->catch_up, 0);
}

static void analyse(void *context)
{
    struct pool_client *client = context;
    client->analyse(client);
}

static void on_analysed(void *context)
{
    struct pool_client *client = context;
    client->pool->counts.pictures++;
    shorten_backlog(client->pool);
    client->analysed(client);
}

void pool_submit(struct pool *pool, struct pool_client *client)
{
    client->pool = pool;
    pool->backlog++;
    loop_offload(pool->loop, WORK_ANALYSIS, analyse, on_analysed, client);
}

bool pool_withdraw(struct pool *pool, struct pool_client *client)
{
    bool withdrawn = loop_withdraw(pool->loop, WORK_ANALYSIS, client);
    if (withdrawn)
        shorten_backlog(pool);
    return withdrawn;
}
