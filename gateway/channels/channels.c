#include "gateway/channels/channels.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

#include "gateway/channels/computing.h"
#include "proto/bytes.h"

#define SWEEP_INTERVAL (5 * MILLISECOND)
#define CLOCK_CHECK_INTERVAL (10 * MILLISECOND)

struct channel_table {
    struct config *config;
    struct channel_table_options options;
    struct channel *channels; /* by number */
    uint32_t not_good, in_alarm;
    struct computing *computing;
    char cause[COMPUTED_CAUSE_SIZE];
    const char *cause_texts[UINT8_MAX + 1]; /* by a channel's `cause` */

    /* No reading expires before these. A new one moves them only when they have been reached. */
    nanos *source_expiries, first_expiry;
    struct timer *timer;

    nanos clock_offset; /* the wall clock less the monotonic one, as last seen */
    nanos next_clock_check;
    uint32_t clock_steps;

    TAILQ_HEAD(, table_listener) listeners;
    bool has_news; /* since the listeners were last woken */
    bool feeds_held;
};

static const struct channel unused = {.value = NAN, .expires = NEVER, .status = STATUS_UNUSED};

static void tell_listeners(struct channel_table *table, uint32_t number, enum update update)
{
    struct table_listener *listener;
    TAILQ_FOREACH (listener, &table->listeners, entry)
        listener->updated(listener, number, update);
    table->has_news = true;
}

static void wake_listeners(struct channel_table *table)
{
    if (!table->has_news || table->feeds_held)
        return;
    table->has_news = false;
    struct table_listener *listener;
    TAILQ_FOREACH (listener, &table->listeners, entry)
        listener->wake(listener);
}

static void count_in(struct channel_table *table, const struct channel *channel, int weight)
{
    table->not_good +=
        (uint32_t)(weight * (!channel_is_good(channel) && channel_is_in_service(channel)));
    table->in_alarm += (uint32_t)(weight * alarm_is_raised(status_alarm(channel->status)));
}

static void watch_expiry(struct channel_table *table, const struct channel *channel)
{
    nanos *expiry = &table->source_expiries[channel->config->source->index];
    *expiry = MIN(*expiry, channel->expires);
    if (channel->expires < table->first_expiry && !table->options.keep_fresh) {
        table->first_expiry = channel->expires;
        timer_no_later_than(table->timer, channel->expires);
    }
}

/* Every change of a channel but a reload's goes through here. */
static void commit(struct channel_table *table, struct channel *next, enum update update,
                   nanos unix_time)
{
    struct channel *channel = &table->channels[next->config->number];
    if (channel_is_good(next) || next->status != channel->status)
        next->updated = time_after(channel->updated, unix_time);
    count_in(table, channel, -1);
    count_in(table, next, 1);
    *channel = *next;
    watch_expiry(table, channel);
    tell_listeners(table, next->config->number, update);
    for (const struct channel_use *use = next->config->uses; use; use = use->next)
        computing_make_due(table->computing, table->config->sources[use->user]->computed,
                           update == UPDATE_READING);
}

static void mark(struct channel_table *table, uint32_t number, enum quality quality,
                 nanos unix_time)
{
    struct channel next = table->channels[number];
    if (status_quality(next.status) == quality)
        return;
    channel_mark(&next, quality);
    commit(table, &next, UPDATE_STATUS, unix_time);
}

static enum quality expired_quality(const struct channel_table *table,
                                    const struct source_config *source)
{
    const struct channel_table_options *options = &table->options;
    return options->expire_as ? options->expire_as(options->context, source) : QUALITY_STALE;
}

/* The program has fewer such texts than there are numbers. Any more would get CAUSE_NONE. */
static uint8_t number_of_cause(struct channel_table *table, const char *text)
{
    for (size_t i = CAUSE_FIRST_TEXT; i < ARRAY_LEN(table->cause_texts); i++)
        if (!table->cause_texts[i] || table->cause_texts[i] == text) {
            table->cause_texts[i] = text;
            return (uint8_t)i;
        }
    return CAUSE_NONE;
}

static void store(struct channel_table *table, uint32_t number, struct reading reading,
                  const char *cause, struct timestamp measured, nanos now)
{
    struct channel next = table->channels[number];
    nanos unix_time = measured.unix_time;
    next.readings++;
    channel_measure(&next, reading, measured);
    if (cause && reading.quality != QUALITY_GOOD)
        next.cause = number_of_cause(table, cause);
    if (next.expires <= now && !table->options.keep_fresh) {
        unix_time += next.expires - measured.monotonic;
        channel_mark(&next, expired_quality(table, next.config->source));
    }
    commit(table, &next, UPDATE_READING, unix_time);
}

static bool looks_the_same(const struct channel *a, const struct channel *b)
{
    return a->status == b->status && channel_is_in_service(a) == channel_is_in_service(b) &&
           (!channel_is_good(a) || a->value == b->value);
}

static void recompute(struct channel_table *table, const struct computed_config *computed,
                      bool by_reading, nanos now)
{
    struct channel *channel = &table->channels[computed->channel->number];
    nanos unix_time;
    struct channel next =
        computed_state(computed, table->channels, table->options.keep_fresh ? 0 : now, &unix_time);
    next.readings += by_reading;
    if (by_reading) {
        commit(table, &next, UPDATE_READING, unix_time);
    } else if (!looks_the_same(&next, channel)) {
        /* Without a reading, only a reload can give a formula a new good value. */
        bool recomputed = channel_is_good(&next);
        commit(table, &next, recomputed ? UPDATE_RECOMPUTED : UPDATE_STATUS,
               recomputed ? clock_unix() : unix_time);
    } else {
        *channel = next;
        watch_expiry(table, channel);
    }
}

/* After a source's channels have all been stored, so that no formula mixes old and new. */
static void recompute_due(struct channel_table *table, nanos now)
{
    bool by_reading;
    for (const struct computed_config *due; (due = computing_next(table->computing, &by_reading));)
        recompute(table, due, by_reading, now);
}

/* Returns when the next of its readings expires. */
static nanos expire_source(struct channel_table *table, const struct source_config *source,
                           nanos now)
{
    nanos next = NEVER;
    if (source->computed) {
        computing_make_due(table->computing, source->computed, false);
        return next;
    }
    for (uint32_t i = 0; i < source->channel_count; i++) {
        uint32_t number = source->channels[i].number;
        nanos expires = table->channels[number].expires;
        if (expires <= now)
            mark(table, number, expired_quality(table, source), timestamp_at(expires).unix_time);
        else
            next = MIN(next, expires);
    }
    return next;
}

/* When the wall clock is corrected, the readings that it has labelled get the corrected times too.
 * Otherwise a slow channel, and every formula on it, would stay in the future for hours. */
static void follow_wall_clock(struct channel_table *table)
{
    nanos step = clock_take_step(&table->clock_offset);
    table->next_clock_check = clock_now() + CLOCK_CHECK_INTERVAL;
    if (!step)
        return;
    table->clock_steps++;
    for (uint32_t number = 0; number < channels_span(table); number++) {
        struct channel *channel = &table->channels[number];
        /* A Unix time of 0 means none, and some buses cannot carry one before that. */
        if (channel->unix_time)
            channel->unix_time = MAX(channel->unix_time + step, MICROSECOND);
        if (channel->config)
            channel->updated = MAX(channel->updated + step, MICROSECOND);
    }
}

void channels_expire(struct channel_table *table, nanos now)
{
    if (now >= table->next_clock_check)
        follow_wall_clock(table);
    if (now < table->first_expiry)
        return;
    nanos first = NEVER;
    for (uint32_t i = 0; i < table->config->source_count; i++) {
        if (table->source_expiries[i] <= now)
            table->source_expiries[i] = expire_source(table, table->config->sources[i], now);
        first = MIN(first, table->source_expiries[i]);
    }
    table->first_expiry = first;
    recompute_due(table, now);
}

/* So that listeners hear of a gap before they hear of the reading that ends it. */
static nanos catch_up(struct channel_table *table)
{
    nanos now = clock_now();
    follow_wall_clock(table);
    channels_expire(table, now);
    wake_listeners(table);
    return now;
}

static void end_publication(struct channel_table *table, nanos now)
{
    recompute_due(table, now);
    wake_listeners(table);
}

static void on_timer(void *context)
{
    struct channel_table *table = context;
    nanos now = catch_up(table);
    timer_at(table->timer, MAX(table->has_news ? 0 : table->first_expiry, now + SWEEP_INTERVAL));
}

void channels_publish(struct channel_table *table, const struct source_config *source,
                      const struct reading *readings, nanos measured)
{
    channels_publish_with_causes(table, source, readings, NULL, measured);
}

void channels_publish_with_causes(struct channel_table *table, const struct source_config *source,
                                  const struct reading *readings, const char *const *causes,
                                  nanos measured)
{
    nanos now = catch_up(table);
    struct timestamp timestamp = timestamp_at(measured);
    for (uint32_t i = 0; i < source->channel_count; i++)
        store(table, source->channels[i].number, readings[i], causes ? causes[i] : NULL, timestamp,
              now);
    end_publication(table, now);
}

void channels_publish_one(struct channel_table *table, const struct channel_config *channel,
                          struct reading reading, nanos measured)
{
    nanos now = catch_up(table);
    store(table, channel->number, reading, NULL, timestamp_at(measured), now);
    end_publication(table, now);
}

void channels_mark(struct channel_table *table, const struct source_config *source,
                   enum quality quality)
{
    nanos now = catch_up(table), unix_time = clock_unix();
    for (uint32_t i = 0; i < source->channel_count; i++)
        mark(table, source->channels[i].number, quality, unix_time);
    end_publication(table, now);
}

void channels_set_in_service(struct channel_table *table, const struct source_config *source,
                             bool in_service)
{
    nanos now = 0;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = &table->channels[source->channels[i].number];
        if (channel_is_in_service(channel) == in_service)
            continue;
        now = now ? now : catch_up(table);
        struct channel next = *channel;
        channel_mark(&next, QUALITY_STOPPED);
        next.cause = in_service ? CAUSE_NONE : CAUSE_OUT_OF_SERVICE;
        commit(table, &next, UPDATE_STATUS, clock_unix());
    }
    if (now)
        end_publication(table, now);
}

void channels_keep_old_life(struct channel_table *table, const struct source_config *source,
                            nanos measured)
{
    for (uint32_t i = 0; i < source->channel_count; i++) {
        struct channel *channel = &table->channels[source->channels[i].number];
        if (channel->reloaded)
            channel->reloaded = MAX(channel->reloaded, measured + 1);
    }
}

void channels_turn_stale(struct channel_table *table, const struct source_config *source)
{
    nanos now = catch_up(table), unix_time = clock_unix();
    for (uint32_t i = 0; i < source->channel_count; i++)
        if (channel_is_good(&table->channels[source->channels[i].number]))
            mark(table, source->channels[i].number, QUALITY_STALE, unix_time);
    end_publication(table, now);
}

/* `old` has no configuration at the start. */
static void fill(struct channel_table *table, struct config *config,
                 const struct channel_table *old)
{
    table->config = config_retain(config);
    table->channels = xcalloc(config->channel_span, sizeof *table->channels);
    table->source_expiries = xcalloc(config->source_count, sizeof *table->source_expiries);
    table->computing = computing_new(config);
    table->not_good = table->in_alarm = 0;
    table->first_expiry = NEVER;
    for (uint32_t i = 0; i < config->source_count; i++)
        table->source_expiries[i] = NEVER;
    nanos unix_now = clock_unix();
    for (uint32_t number = 0; number < config->channel_span; number++) {
        const struct channel_config *fresh = config->channels[number];
        struct channel *channel = &table->channels[number];
        *channel = unused;
        if (!fresh)
            continue;
        const struct channel_config *before =
            old->config ? config_find_channel(old->config, fresh->name) : NULL;
        *channel =
            channel_begin(fresh, before ? channels_get(old, before->number) : NULL, unix_now);
        count_in(table, channel, 1);
        watch_expiry(table, channel);
    }
}

static void empty(struct channel_table *table)
{
    free(table->channels);
    free(table->source_expiries);
    computing_free(table->computing);
    config_release(table->config);
}

struct channel_table *channels_new(struct loop *loop, struct config *config,
                                   const struct channel_table_options *options)
{
    struct channel_table *table = NEW(struct channel_table);
    table->options = *options;
    table->timer = timer_new(loop, on_timer, table);
    table->clock_offset = clock_offset();
    TAILQ_INIT(&table->listeners);
    fill(table, config, &(struct channel_table){0});
    return table;
}

void channels_hold_feeds(struct channel_table *table)
{
    catch_up(table);
    table->feeds_held = true;
}

void channels_release_feeds(struct channel_table *table)
{
    table->feeds_held = false;
    wake_listeners(table);
}

void channels_reconfigure(struct channel_table *table, struct config *config)
{
    assert(table->feeds_held);
    struct channel_table old = *table;
    fill(table, config, &old);
    nanos now = clock_now();
    for (uint32_t rank = 0; rank < config->computed_count; rank++)
        computing_make_due(table->computing, config->computed[rank], false);
    channels_expire(table, now);
    recompute_due(table, now);
    for (uint32_t number = 0; number < MAX(channels_span(&old), config->channel_span); number++) {
        bool same = channel_settings_equal(config_channel(old.config, number),
                                           config_channel(config, number));
        tell_listeners(table, number, same ? UPDATE_STATUS : UPDATE_SETTINGS);
    }
    empty(&old);
}

void channels_free(struct channel_table *table)
{
    empty(table);
    timer_free(table->timer);
    free(table);
}

const struct channel *channels_get(const struct channel_table *table, uint32_t number)
{
    return number < channels_span(table) ? &table->channels[number] : &unused;
}

static const char *cause_by_quality(const struct channel *channel)
{
    switch (status_quality(channel->status)) {
    case QUALITY_STOPPED:
        return "periodic acquisition was stopped";
    case QUALITY_WAITING:
    case QUALITY_LINK_DOWN:
        return channel->readings ? "not measured since it was interrupted" : "not measured yet";
    case QUALITY_STALE:
        return "no new reading came within max_age";
    case QUALITY_NO_DEVICE:
        return "the head does not answer";
    case QUALITY_OUT_OF_RANGE:
        return "the scaled value is too large";
    default:
        return "the measurement gave no reading";
    }
}

const char *channels_cause_of(struct channel_table *table, const struct channel *channel)
{
    const struct computed_config *computed = channel->config->source->computed;
    if (channel_is_good(channel))
        return "";
    if (channel->cause == CAUSE_OUTSIDE_TABLE)
        return "the raw value is outside the calibration table";
    if (computed)
        return computed_cause(computed, table->channels, table->cause);
    if (channel->cause == CAUSE_OUT_OF_SERVICE)
        return "out of service";
    return channel->cause ? table->cause_texts[channel->cause] : cause_by_quality(channel);
}

const char *channels_cause(struct channel_table *table, const struct source_config *source)
{
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = &table->channels[source->channels[i].number];
        if (!channel_is_good(channel))
            return channels_cause_of(table, channel);
    }
    return "";
}

uint32_t channels_span(const struct channel_table *table)
{
    return table->config->channel_span;
}

unsigned channels_health(const struct channel_table *table)
{
    return (table->not_good ? HEALTH_NOT_GOOD : 0) | (table->in_alarm ? HEALTH_ALARM : 0);
}

uint32_t channels_clock_steps(const struct channel_table *table)
{
    return table->clock_steps;
}

void channels_listen(struct channel_table *table, struct table_listener *listener)
{
    TAILQ_INSERT_TAIL(&table->listeners, listener, entry);
}

void channels_unlisten(struct channel_table *table, struct table_listener *listener)
{
    TAILQ_REMOVE(&table->listeners, listener, entry);
}
