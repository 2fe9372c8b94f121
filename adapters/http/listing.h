/* A reply that may be too large to make at once. It is made a slice at a time: one slice in a turn
 * of the loop, however many clients wait, and the next only once the client has taken the last.
 * A reload may come between two steps, so they keep numbers, never pointers. */
#pragma once

#include "adapters/http/reply.h"

struct listing;

/* One part of the reply: `before`, then steps 0, 1, 2... until one returns false, then `after`.
 * Each may be NULL. A step should take only a few microseconds. */
struct listing_part {
    const char *before;
    bool (*step)(struct listing *listing, uint32_t index);
    const char *after;
    const void *detail; /* for a step that serves several parts */
};

struct listing {
    struct http_client *client;
    const struct engine *engine;
    struct evbuffer *out;
    const struct listing_part *part, *end;
    uint32_t index;
    uint32_t rows; /* of this part so far */
    void *state;   /* the steps' own */

    int status;
    const char *type;
    bool begun, ready;
    TAILQ_ENTRY(listing) entry;
};

/* The listing takes `state`, which is NULL or one block of the heap. */
void listing_start(struct http_client *client, int status, const char *type,
                   const struct listing_part *parts, size_t part_count, void *state);

/* Writes what comes before an item of a JSON array. */
void listing_next_row(struct listing *listing);

/* Whether the query has no `match`, or one that fits the name of the channel or its instrument. */
bool listing_wants(const struct listing *listing, const struct channel_config *channel);

/* For the server's own use. */
void listing_pump(void *context); /* a timer callback, given the server */
void listing_free(struct listing *listing);
