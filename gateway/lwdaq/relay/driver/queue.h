/* The tasks that wait for one driver. Requests go first, but periodic work that is due then gets as
 * much time as they took. */
#pragma once

#include "gateway/lwdaq/relay/driver/instant.h"
#include "gateway/lwdaq/relay/driver/task.h"

struct queue {
    TAILQ_HEAD(, task) requests; /* the oldest first */
    struct task **heap;          /* of periodic tasks, the earliest first */
    size_t heap_count, heap_capacity;
    bool request_ran_last;
    nanos periodic_until;
};

void queue_init(struct queue *queue);
void queue_free(struct queue *queue);

void queue_add(struct queue *queue, struct task *task, nanos now);
void queue_remove(struct queue *queue, struct task *task);

/* Each returns NULL if there is none. */
struct task *queue_first_request(const struct queue *queue);
struct task *queue_next_request(const struct task *request);
struct task *queue_due_periodic(const struct queue *queue, struct instant *instant);
/* Any task that also needs one of the drivers that are true in `drivers`. */
struct task *queue_find_needing(const struct queue *queue, const bool *drivers);

void queue_postpone(struct queue *queue, struct task *periodic, nanos due);

/* Whether periodic work that is due goes ahead of a request. */
bool queue_owes_periodic(const struct queue *queue, nanos now);
void queue_note_started(struct queue *queue, const struct task *task);
/* Requests have had the driver for this long. */
void queue_note_spent(struct queue *queue, nanos spent, nanos now);
