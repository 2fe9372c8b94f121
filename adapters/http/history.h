/* Recent readings for the plot, in a fixed amount of memory. A limited number of channels is
 * followed: the first ones to begin with, and then those that were looked at last. */
#pragma once

#include "gateway/channels/channels.h"

enum { HISTORY_CHANNELS = 512, HISTORY_POINTS = 360 };

struct history_point {
    nanos time;  /* monotonic, to a tenth of a second */
    float value; /* NaN where the channel stopped being good */
};

struct history *history_new(void);
void history_free(struct history *history);

/* Forgets channels whose meaning has changed, and follows others while there is room. */
void history_configure(struct history *history, const struct config *config);

bool history_follows(const struct history *history, uint32_t number);

/* Marks the channel as looked at, and follows it from now on. True if another made way. */
bool history_follow(struct history *history, const struct channel *channel, nanos now);

/* Takes the state of a channel that is followed. Of the readings in one second the last is kept,
 * but never in place of a loss of quality. */
void history_record(struct history *history, const struct channel *channel, nanos now);

/* Oldest first. Returns how many. */
size_t history_read(const struct history *history, uint32_t number,
                    struct history_point points[HISTORY_POINTS]);
