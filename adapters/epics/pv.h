/* A process variable that clients have open, and the subscriptions to it.
 *
 * No update is ever stored. A subscription either waits at its PV for a change, or is due in its
 * client's queue, where further changes cost nothing. Its update is built when there is room to
 * send it, so a slow client gets the latest. */
#pragma once

#include "adapters/epics/names.h"
#include "adapters/epics/record_state.h"

/* Beside those of enum ca_event. Only subscribers whose type shows acknowledgements get it. */
enum { PV_EVENT_ACKNOWLEDGEMENT = 16 };

/* The subscriptions of one client that are due, the earliest first. */
struct update_queue {
    TAILQ_HEAD(, pv_subscription) due;
    size_t count;
    struct timer *wake; /* is fired when the first falls due */
};

struct pv_subscription {
    union {
        LIST_ENTRY(pv_subscription) at_pv;
        TAILQ_ENTRY(pv_subscription) in_queue;
    };
    struct update_queue *queue;
    bool due;
    uint8_t mask; /* of enum ca_event */
    /* For the client's own use. */
    uint16_t type;
    uint32_t count, id, server_id;
    struct pv_subscription *next;
};

/* Enough of a value to tell which events have happened since. */
struct pv_snapshot {
    uint64_t content;
    uint32_t properties;
    uint8_t condition, severity, unacknowledged;
    bool drops_past_alarms;
};

struct pv {
    struct pv *next; /* of the same object */
    struct pv_id id;
    /* Two lists, so that a reading costs nothing for those that wait for an alarm or a property. */
    LIST_HEAD(subscription_list, pv_subscription) for_values, for_others;
    struct pv_snapshot seen;
    nanos time;         /* the latest that it has shown */
    nanos clock_offset; /* the wall clock less the monotonic one, when it was last read */
    uint32_t references;
    uint32_t capacity; /* the most elements that it has, until the next reload */
};

/* A reload has removed its name, enlarged its picture or changed its block's size. It can then
 * only be closed. */
static inline bool pv_is_gone(const struct pv *pv)
{
    return !pv->id.record.kind;
}

/* The subscription then waits for the next change. Call this again after each of its updates. */
void pv_await_change(struct pv *pv, struct pv_subscription *subscription);

/* Takes it from wherever it is. */
void subscription_leave(struct pv_subscription *subscription);

void update_queue_add(struct update_queue *queue, struct pv_subscription *subscription);

/* NULL if none is due. */
struct pv_subscription *update_queue_take(struct update_queue *queue);

/* The table of all open PVs, which passes the engine's changes on to them. */

struct pv_table;

struct pv_table *pv_table_new(struct engine *engine, const char *prefix);

/* Every PV must have been closed. */
void pv_table_free(struct pv_table *pvs);

bool pv_table_has_name(const struct pv_table *pvs, const char *name);

/* Makes the subscriptions due for all that has happened. This also follows by itself, a turn of
 * the loop later. */
void pv_table_catch_up(struct pv_table *pvs);

/* Who changes a record's state calls pv_table_post next. A reload replaces the states. */
struct record_states *pv_table_states(const struct pv_table *pvs);
void pv_table_post(struct pv_table *pvs, struct record_id record);

/* After a reload. Some PVs may be gone from then on, and a picture may have shrunk.
 * Returns whether names may have come. */
bool pv_table_follow_reload(struct pv_table *pvs);

/* NULL for a name that we do not have. A PV is shared, and lives until its last close. */
struct pv *pv_open(struct pv_table *pvs, const char *name);
struct pv *pv_open_value(struct pv_table *pvs, uint32_t channel);
struct pv *pv_retain(struct pv *pv);
void pv_close(struct pv_table *pvs, struct pv *pv);

/* Call this before a run of reads for a client, so that their times follow a step of the wall
 * clock at once. */
void pv_table_read_clocks(struct pv_table *pvs);

/* The value borrows from `view` and the engine. */
struct ca_value pv_read(struct pv_table *pvs, struct pv *pv, struct record_view *view);
