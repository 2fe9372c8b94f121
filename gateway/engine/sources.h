/* The running state of the sources. Each kind of source is a row (struct source_kind), and its
 * running state begins with a struct source. docs/development.md shows how to add a kind. */
#pragma once

#include "gateway/base/waiters.h"
#include "gateway/engine/observers.h"

/* A step of a periodic cycle has none of these. */
enum request_flag {
    REQUEST_URGENT = 1,       /* goes ahead of periodic work, and is served during a stop */
    REQUEST_BY_OPERATION = 2, /* on this very source */
    REQUEST_BY_TRIGGER = 4,   /* so no one waits to be told of a failure */
};

/* The requests that one measurement will serve. */
struct request_list {
    struct waiter_list waiters;
    unsigned flags; /* they stay when a waiter leaves */
};

bool request_list_is_empty(const struct request_list *list);
void request_list_move(struct request_list *from, struct request_list *to);
void request_list_complete(struct request_list *list, const struct outcome *outcome);

/* The first member of a kind's own state. It is filled in before the kind's `open`. */
struct source {
    const struct source_config *config;
    struct sources *sources;
    /* A request is served by a measurement that begins after it. So a kind moves `next` to
     * `present` when it begins one, and completes `present` when that ends. */
    struct request_list next, present;
    bool shown_as_requested;
};

/* For the kinds of source. */

struct loop *source_loop(const struct source *source);
struct channel_table *source_table(const struct source *source);

/* Whether an operator has stopped periodic acquisition, and this source has a period. */
bool source_is_stopped(const struct source *source);

/* Whether it should measure without being asked, as things are now. */
bool source_is_periodic(const struct source *source);

/* Calls the kind's `review`, and tells the adapters if a request has begun or ended. */
void source_review(struct source *source);

/* `flags` are of enum request_flag. `waiter` may be NULL, and may end before this returns. */
void source_request(struct source *source, unsigned flags, struct waiter *waiter);

void source_publish_block(const struct source *source, const struct fast_block *block);

/* For the kinds that use the hardware. */
struct drivers *source_drivers(const struct source *source);
struct acquisitions *source_acquisitions(const struct source *source);

/* For the engine. */

/* What it points to must outlive the sources. */
struct sources_options {
    struct loop *loop;
    struct channel_table *table;
    struct observers *observers;
    struct drivers *drivers;
    struct acquisitions *acquisitions;
    const bool *stopped; /* periodic acquisition */
    bool serve;          /* false for a single `acquire`, which measures only on request */
};

struct sources *sources_new(const struct sources_options *options);
void sources_free(struct sources *sources);

/* Takes the first configuration, or another. A source that has not changed goes on undisturbed,
 * and requests go to whatever has their source's name now. Review them all afterwards. */
void sources_configure(struct sources *sources, const struct config *config);

/* NULL for a source that has no running state, such as a formula. */
struct source *sources_get(const struct sources *sources, const struct source_config *config);

/* After a change of the links, the switches or the pause: of anything, or of one driver. */
void sources_review(struct sources *sources);
void sources_review_driver(struct sources *sources, uint16_t driver);

/* After periodic acquisition was started or stopped. */
void sources_follow_run(struct sources *sources);

/* For the gateway's stop: refuses the requests that remain, and shows every channel as `stopped`.
 */
void sources_stop(struct sources *sources);

struct channel_cause sources_explain(const struct sources *sources, const struct channel *channel);

struct source_status sources_status(const struct sources *sources,
                                    const struct source_config *config);
