/* The channel table: the latest reading of everything. Only the engine writes it. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/config/config.h"
#include "proto/status.h"

struct channel {
    const struct channel_config *config; /* NULL for an unused number */
    double value;                        /* as served: NaN unless good, or held by `hold_last` */
    nanos unix_time;                     /* of the last good measurement; 0 if there was none */
    nanos measured;                      /* the same moment, on the monotonic clock */
    uint32_t readings;                   /* finished measurements, good or not; wraps */
    uint8_t status;
};

/* Since the last good measurement, or NEVER. */
nanos channel_age(const struct channel *channel, nanos now);

struct channel_table {
    struct channel *channels;
    uint32_t span;
    uint32_t not_good, in_alarm;
};

/* Every channel starts as `waiting`. */
void channels_init(struct channel_table *table, const struct config *config);
void channels_free(struct channel_table *table);

/* Never NULL: a number with no channel gives NaN and STATUS_UNUSED. */
const struct channel *channels_get(const struct channel_table *table, uint32_t number);

/* Stores a measurement, with the channel's calibration and alarms applied. */
void channels_store(struct channel_table *table, uint32_t number, double raw, enum quality quality,
                    nanos measured, nanos unix_time);

/* Sets a quality other than good, without a measurement. Returns whether that changed it. */
bool channels_mark(struct channel_table *table, uint32_t number, enum quality quality);

/* Takes over a reading from the table of an earlier configuration. */
void channels_adopt(struct channel_table *table, uint32_t number, const struct channel *old);

/* When a good channel turns stale; otherwise NEVER. */
nanos channel_expiry(const struct channel *channel);
