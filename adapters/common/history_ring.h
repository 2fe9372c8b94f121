/* The history without a file: the latest readings of some channels, in a fixed amount of memory. */
#pragma once

#include "adapters/common/history_points.h"
#include "gateway/channels/channel.h"
#include "gateway/config/config.h"

enum { RING_CHANNELS = 512, RING_POINTS = 360 };

struct history_ring *ring_new(void);
void ring_free(struct history_ring *ring);

/* Keeps the readings of each name whose unit and calibration are as they were, and follows other
 * channels while there is room. */
void ring_configure(struct history_ring *ring, const struct config *config);

bool ring_follows(const struct history_ring *ring, uint32_t number);

/* Marks the channel as looked at, and follows it from now on. True if it replaced another. */
bool ring_follow(struct history_ring *ring, const struct channel *channel, nanos now);

/* Takes the state of a channel that is followed. Of the readings in one second the last is kept,
 * but never in place of a loss of quality. `now` is on the monotonic clock. */
void ring_record(struct history_ring *ring, const struct channel *channel, nanos now);

/* Gives the collector a channel's points. `unix_offset` turns monotonic time into Unix time. */
void ring_collect(const struct history_ring *ring, uint32_t number, nanos unix_offset,
                  struct history_collector *collector);
