/* Past readings, for an adapter that serves them. They come from the file while a [history]
 * section is open, and otherwise from a ring in memory. */
#pragma once

#include "adapters/common/history_points.h"
#include "gateway/engine/engine.h"

struct history;

/* `evictions` counts the channels that were dropped from the ring to make room for another. */
struct history *history_new(struct engine *engine, uint64_t *evictions);
void history_free(struct history *history);

/* Whether readings are kept in a file. */
bool history_is_stored(const struct engine *engine);

/* A client is looking at the channel, so the ring should keep it. */
void history_look_at(struct history *history, const struct channel *channel);

/* Gets all the points that were asked for, oldest first, and a NULL `error`. Or it gets no points,
 * and the reason. Both are valid only during the call. */
typedef void history_answer(void *context, const struct history_points *points, const char *error);

struct history_request {
    void (*cancel)(struct history_request *request);
    history_answer *answer;
    void *context;
};

/* Asks for the channel's readings in `unit`, which may be an earlier unit of it. The answer comes
 * on a later turn of the loop, within a few seconds, and ends the request. */
struct history_request *history_ask(struct history *history, const struct channel *channel,
                                    const char *unit, struct history_selection selection,
                                    history_answer *answer, void *context);

/* Makes sure that no answer comes. Takes NULL. */
void history_cancel(struct history_request *request);

/* What the [history] section registers while it is open. */
struct history_file {
    const struct engine *engine;
    /* Starts a request, and sets its `cancel`. The caller sets the rest. */
    struct history_request *(*read)(struct history_file *file, const char *name, const char *unit,
                                    struct history_selection selection);
};

/* A process has one at most. NULL removes it. */
void history_register_file(struct history_file *file);
