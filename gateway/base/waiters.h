/* Waiting for something to end: a measurement, a cycle, or a write to disk. Whatever is waited for
 * keeps a list of waiters, and knows nothing else about them. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include "gateway/base/queue.h"
#include "proto/operation.h"

/* What it points to lasts only for the call that is given it. */
struct outcome {
    enum result_code code;
    const char *cause;    /* of a code other than done; otherwise "" */
    bool measured;        /* there are new readings, good or not */
    bool out_of_service;  /* and so it was not measured */
    struct image *image;  /* or NULL */
    const char *fields;   /* for a results file; or NULL */
    const uint8_t *bytes; /* that an operation read */
    size_t length;
};

TAILQ_HEAD(waiter_list, waiter);

/* A member of the struct that waits. */
struct waiter {
    /* Called after it has left its list. It must only record the outcome, and act on a later
     * turn. */
    void (*end)(struct waiter *waiter, const struct outcome *outcome);
    struct waiter_list *list; /* or NULL */
    TAILQ_ENTRY(waiter) entry;
};

/* Each takes the waiter out of any list that it is in. */
void waiter_join(struct waiter *waiter, struct waiter_list *list);
void waiter_leave(struct waiter *waiter);

void waiters_move(struct waiter_list *from, struct waiter_list *to);
void waiters_end(struct waiter_list *list, const struct outcome *outcome);
