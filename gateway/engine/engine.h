/* The engine as adapters see it. Everything here runs on the loop's thread and returns at once.
 *
 * During one callback nothing changes, except that readings expire. A reload replaces the
 * configuration and the channels: keep numbers between callbacks, never pointers. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/channels/feed.h"
#include "gateway/config/adapter.h"
#include "gateway/config/instrument.h"
#include "gateway/lwdaq/instruments/fast_block.h"

struct engine;

struct loop *engine_loop(const struct engine *engine);
const struct config *engine_config(const struct engine *engine);

/* The table with its expiry checked just now: one snapshot, to be read with channels_get. */
const struct channel_table *engine_channels(const struct engine *engine);

/* One channel of that. Never NULL: a number with no channel gives NaN and STATUS_UNUSED. */
const struct channel *engine_channel(const struct engine *engine, uint32_t number);

/* Why a channel from either of those is not good. Its number must be in use. */
struct channel_cause engine_channel_cause(const struct engine *engine,
                                          const struct channel *channel);

/* A change feed, for the adapter to end with feed_free. */
struct feed *engine_subscribe(struct engine *engine, const struct feed_options *options);

/* Bits of enum health_bit. */
uint16_t engine_health(const struct engine *engine);

/* For gateway/storage/journal.h. NULL in a single `acquire`, where its calls do nothing. */
struct journal *engine_journal(const struct engine *engine);

/* Why the last reload was refused; "" if it was taken, or there has been none. */
const char *engine_reload_refusal(const struct engine *engine);

/* Whole seconds since the start. */
uint32_t engine_heartbeat(const struct engine *engine);

struct driver_status {
    enum driver_state state;
    const char *cause;    /* of a state other than up, in plain words; otherwise "" */
    bool switched_off;    /* device power, by an operator */
    uint16_t sockets_off; /* bit N: an operator has switched off the repeater on socket N */
    /* 0 until it has answered. */
    uint32_t relay_version;
    uint8_t hardware_id, hardware_version, firmware;
};

struct driver_status engine_driver(const struct engine *engine, uint32_t number);

struct source_status engine_source(const struct engine *engine, const struct source_config *source);

/* False also for a formula that uses an instrument which is out of service, and for a cycle that
 * has no other steps. */
bool engine_has_in_service(const struct engine *engine, const struct source_config *source);

/* The status of the instrument or other source that has this number. It need not exist. */
struct source_status engine_instrument(const struct engine *engine, uint32_t number);

/* Its `image`, for a client that looks at it. That camera's pictures are then the last to be given
 * up when `image_memory` runs out. */
struct image *engine_look_at_image(struct engine *engine, uint32_t number);

/* Any callback may be NULL. None may start an operation, or add or remove an observer. */
struct observer {
    void (*driver_changed)(void *context, uint32_t number);
    /* Periodic acquisition was started or stopped; see HEALTH_RUNNING. */
    void (*running_changed)(void *context);
    /* source_status.requested has changed. */
    void (*request_changed)(void *context, uint32_t instrument);
    /* Only blocks that were measured come, each about when its sixteenth of a second ends. */
    void (*block_measured)(void *context, const struct instrument_config *instrument,
                           const struct fast_block *block);
    /* A reload is about to replace the configuration, and has replaced it. No feed is woken and no
     * other callback comes between the first of these and the last observer's second. */
    void (*reconfiguring)(void *context);
    void (*reconfigured)(void *context);
    void *context;
    TAILQ_ENTRY(observer) entry;
};

/* The adapter owns `observer`. */
void engine_observe(struct engine *engine, struct observer *observer);
void engine_unobserve(struct engine *engine, struct observer *observer);

/* An open adapter, for those that report on the others through their kind's hooks. */
struct bus {
    struct adapter_config *config;
    struct adapter *adapter;
};

const struct bus *engine_buses(const struct engine *engine, size_t *count);
