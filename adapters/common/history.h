/* Past readings, for whoever serves them. They come from the file if there is a [history]
 * section, and otherwise from a ring in memory. */
#pragma once

#include "adapters/common/history_points.h"
#include "gateway/engine/engine.h"

struct history;

/* `evictions` counts the channels whose ring made way for another's. */
struct history *history_new(struct engine *engine, uint64_t *evictions);
void history_free(struct history *history);

/* Whether readings are kept in a file. */
bool history_is_stored(const struct engine *engine);

/* Someone is looking at the channel, so the ring should have it. */
void history_look_at(struct history *history, const struct channel *channel);

/* Takes over `points`, which are oldest first. */
typedef void history_answer(void *context, struct history_points points);

struct history_request;

/* Asks for the channel's readings in `unit`, which may be one that it no longer has. The answer
 * comes on a later turn of the loop, and ends the request. */
struct history_request *history_ask(struct history *history, const struct channel *channel,
                                    const char *unit, struct history_selection selection,
                                    history_answer *answer, void *context);

/* Makes sure that no answer comes. Takes NULL. */
void history_cancel(struct history_request *request);
