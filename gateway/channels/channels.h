/* The channel table: the latest reading of everything. Sources publish into it, adapters read it,
 * and feeds (feed.h) tell of its changes. It works out the computed channels itself, as part of
 * each publication, and lives through reloads. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/queue.h"
#include "gateway/channels/channel.h"
#include "gateway/config/config.h"
#include "gateway/config/source.h"

struct channel_table;

struct channel_table_options {
    bool keep_fresh; /* no reading expires */
    /* The quality for a reading of the source that has outlived its max_age. NULL: `stale`. */
    enum quality (*expire_as)(void *context, const struct source_config *source);
    void *context;
};

/* Every channel starts as `waiting`. The table keeps a reference to its configuration. */
struct channel_table *channels_new(struct loop *loop, struct config *config,
                                   const struct channel_table_options *options);
void channels_free(struct channel_table *table);

/* The first gives the feeds what they are owed. None is then woken until the second. */
void channels_hold_feeds(struct channel_table *table);
void channels_release_feeds(struct channel_table *table);

/* The feeds must be held, since their subscribers still have the old numbers. A channel keeps its
 * reading if its name, source and calibration stay as they were. */
void channels_reconfigure(struct channel_table *table, struct config *config);

/* For sources. Each call is one publication, which no reader sees in part. `measured` is on the
 * monotonic clock. */

/* `readings` has the raw reading of each of the source's channels. One that is not set is
 * `no-signal`, and one that is too old already never shows as good. */
void channels_publish(struct channel_table *table, const struct source_config *source,
                      const struct reading *readings, nanos measured);
/* The same, with a constant text or NULL for each reading, which says why that is not good. */
void channels_publish_with_causes(struct channel_table *table, const struct source_config *source,
                                  const struct reading *readings, const char *const *causes,
                                  nanos measured);
void channels_publish_one(struct channel_table *table, const struct channel_config *channel,
                          struct reading reading, nanos measured);

/* Gives all its channels a quality other than good, without a measurement. */
void channels_mark(struct channel_table *table, const struct source_config *source,
                   enum quality quality);

/* Out of service, its channels are `stopped`, and neither they nor their formulas count against
 * the health. Back in service they stay `stopped`, until the source says otherwise. */
void channels_set_in_service(struct channel_table *table, const struct source_config *source,
                             bool in_service);

/* Its next readings were ordered before the last reload, and get the life that they had then. */
void channels_keep_old_life(struct channel_table *table, const struct source_config *source,
                            nanos measured);

/* Ends the life of its good readings. */
void channels_turn_stale(struct channel_table *table, const struct source_config *source);

/* For readers. */

/* Call this before serving anything: the table's own timer is late after the process was held up.
 * It also follows a step of the wall clock. It is cheap, and wakes no listener. */
void channels_expire(struct channel_table *table, nanos now);

/* Never NULL: a number with no channel gives NaN and STATUS_UNUSED. */
const struct channel *channels_get(const struct channel_table *table, uint32_t number);

/* Why a channel, or the first such of a source, is not good, as far as the table knows; otherwise
 * "". The text lasts until the next call. */
const char *channels_cause_of(struct channel_table *table, const struct channel *channel);
const char *channels_cause(struct channel_table *table, const struct source_config *source);

uint32_t channels_span(const struct channel_table *table);

/* HEALTH_NOT_GOOD and HEALTH_ALARM, as they apply. */
unsigned channels_health(const struct channel_table *table);

/* How often a step of the wall clock has moved the times of all readings. No feed reports that. */
uint32_t channels_clock_steps(const struct channel_table *table);

/* For feeds. */

enum update { UPDATE_STATUS, UPDATE_READING, UPDATE_RECOMPUTED, UPDATE_SETTINGS };

struct table_listener {
    /* May come in the middle of a publication or of a read, so it only takes note. */
    void (*updated)(struct table_listener *listener, uint32_t number, enum update update);
    /* The table is whole again. May read it, but not publish, nor add or remove a listener. */
    void (*wake)(struct table_listener *listener);
    TAILQ_ENTRY(table_listener) entry;
};

void channels_listen(struct channel_table *table, struct table_listener *listener);
void channels_unlisten(struct channel_table *table, struct table_listener *listener);
