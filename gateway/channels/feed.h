/* The change feed. A subscriber says what it wants to hear of, and drains it at its own pace.
 *
 * A feed queues the numbers of channels, never their readings. So a slow subscriber gets the latest
 * of each channel, and its queue cannot outgrow the table. It lives through reloads. */
#pragma once

#include "gateway/channels/channels.h"

enum feed_event {
    FEED_READING = 1 << 0, /* a measurement ended, good or not; or a reload recomputed it */
    /* It is beyond the deadband from the value last taken, other than for FEED_READING alone. Ask
     * for FEED_STATUS with it, since no deadband may hold back a change of status. */
    FEED_VALUE = 1 << 1,
    FEED_STATUS = 1 << 2,   /* the quality or the alarm changed */
    FEED_SETTINGS = 1 << 3, /* a reload added or removed the channel, or changed its keys */
    FEED_REPEAT = 1 << 4,   /* from feed_repeat or `refresh`; needs no asking for */
};

struct feed_options {
    /* For every channel, also those that a reload adds. With 0, only feed_follow picks any. */
    unsigned wants;
    double deadband; /* the larger of this and the channel's own `deadband` applies */
    nanos refresh;   /* a channel that was not taken for so long is repeated; 0: never */
    /* Called when a publication has left something to take. A subscriber that drains the feed here
     * misses nothing. It must not start an operation, nor make or free a feed. May be NULL. */
    void (*wake)(void *context);
    void *context;
};

struct feed_change {
    uint32_t number;
    unsigned what;                 /* the wanted events since it was last taken */
    const struct channel *channel; /* as it is now; it has no `config` if it is gone */
    uint8_t status_before;         /* when it was last taken */
};

/* Begins with nothing queued. */
struct feed *feed_new(struct channel_table *table, const struct feed_options *options);
void feed_free(struct feed *feed);

/* Replaces what is wanted of one channel. With 0 it is no longer followed. */
void feed_follow(struct feed *feed, uint32_t number, unsigned wants, double deadband);

/* Queues every channel that is followed. This calls no `wake`. */
void feed_repeat(struct feed *feed);

/* Takes the next change; false if there is none. Changes of status and settings go first, but
 * leave the others every fourth turn. */
bool feed_next(struct feed *feed, struct feed_change *change);

/* feed_next in two halves, for a bus that may decline: a change stays queued until it is taken. */
bool feed_peek(struct feed *feed, struct feed_change *change);
void feed_take(struct feed *feed, const struct feed_change *change);

/* When `refresh` next repeats a channel, or NEVER. No `wake` comes for that. */
nanos feed_next_refresh(const struct feed *feed);

/* Counts the changes that a newer one replaced before they were taken, from now on. */
void feed_count_superseded(struct feed *feed, uint64_t *counter);
