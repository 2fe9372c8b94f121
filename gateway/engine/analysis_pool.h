/* The analysis pool: its threads, and the bound on what waits for them.
 *
 * While the pool is behind, no new exposure begins. Pictures that are on the wire by then still
 * come, so the backlog is at most the limit and a few for each driver. When the pool has caught
 * up, every driver that was held gets one exposure, however quickly the others fill it again.
 *
 * Urgent pictures have a queue and a bound of their own, and the two queues take turns. So a
 * request waits for no periodic backlog, and a flood of requests stops no periodic work. */
#pragma once

#include "gateway/base/loop.h"

/* A member of the struct that takes pictures. */
struct pool_client {
    void (*resume)(struct pool_client *client);   /* it may ask to expose again */
    void (*analyse)(struct pool_client *client);  /* runs on a thread of the pool */
    void (*analysed)(struct pool_client *client); /* follows on the loop */

    /* The pool's own. */
    struct pool_queue *queue;
    bool is_with_threads;
    uint16_t driver;
    TAILQ_ENTRY(pool_client) entry;
};

struct analysis_pool *pool_new(struct loop *loop);

/* It must be idle, and hold no client. */
void pool_free(struct analysis_pool *pool);
bool pool_is_idle(const struct analysis_pool *pool);

/* Whether an exposure may begin on `driver`. If not, the client is held until its `resume`, or
 * until it leaves. */
bool pool_admits(struct analysis_pool *pool, struct pool_client *client, uint16_t driver,
                 bool urgent);
void pool_leave(struct pool_client *client);

/* Takes the picture of a client that was admitted. */
void pool_submit(struct pool_client *client);

/* Takes back what was submitted. False if its analysis has begun, and so will end. */
bool pool_withdraw(struct pool_client *client);
