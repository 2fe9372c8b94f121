/* A process variable that clients have open, and the subscriptions to it.
 *
 * No update is ever stored. A subscription either waits at its PV for a change, or is due in its
 * client's queue, where further changes cost nothing. Its update is built when there is room to
 * send it, so a slow client gets the latest. */
#pragma once

#include "adapters/epics/names.h"

/* The subscriptions of one client that are due, the earliest first. */
struct update_queue {
    TAILQ_HEAD(, subscription) due;
    size_t count;
    struct timer *wake; /* is fired when the first falls due */
};

struct subscription {
    union {
        LIST_ENTRY(subscription) at_pv;
        TAILQ_ENTRY(subscription) in_queue;
    };
    struct update_queue *queue;
    bool due;
    uint8_t mask; /* of enum ca_event */
    /* For the client's own use. */
    uint16_t type;
    uint32_t count, id, server_id;
    struct subscription *next;
};

/* Enough of a value to tell which events have happened since. */
struct fingerprint {
    uint64_t content;
    uint32_t properties;
    uint8_t condition, severity;
};

struct pv {
    struct pv *next; /* of the same owner */
    struct pv_id id;
    /* Apart, so that a reading costs nothing for those that wait for an alarm or a property. */
    LIST_HEAD(subscription_list, subscription) for_values, for_others;
    struct fingerprint seen;
    nanos time; /* the latest that it has shown */
    uint32_t holders;
    uint32_t capacity; /* as clients were told when they opened it */
};

void pv_init(struct pv *pv, const struct pv_id *id, const struct ca_value *value);

/* A reload has removed its name, or changed its size. It can then only be closed. */
static inline bool pv_is_gone(const struct pv *pv)
{
    return !pv->id.record.kind;
}

/* Compares `value` with the last one, and makes the subscriptions due whose masks match. Sets the
 * value's time, which rises with each change. Only the second looks at the properties. */
void pv_post_changes(struct pv *pv, struct ca_value *value);
void pv_post_reload(struct pv *pv, struct ca_value *value);

/* The subscription then waits for the next change. Call this again after each of its updates. */
void pv_await_change(struct pv *pv, struct subscription *subscription);

/* Takes it from wherever it is. */
void subscription_leave(struct subscription *subscription);

void update_queue_add(struct update_queue *queue, struct subscription *subscription);

/* NULL if none is due. */
struct subscription *update_queue_take(struct update_queue *queue);
