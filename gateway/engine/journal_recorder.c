/* A fault is recorded where it arises. So a channel that only shows the fault of its driver, or of
 * an input of its formula, gets no entry. */
#include "gateway/engine/journal_recorder.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/driver.h"
#include "gateway/storage/disk_status.h"
#include "gateway/storage/journal.h"
#include "proto/bytes.h"

/* Buses and disks tell no one of their faults, and so are asked. */
#define POLL_INTERVAL SECOND
/* The readings of a driver that falls silent turn stale before it counts as down. */
#define STALE_DELAY (5 * SECOND)

enum { NAMED_CHANNELS = 4 };

struct journal_recorder {
    struct engine *engine;
    const struct drivers *drivers;
    struct journal *journal;
    struct feed *feed;
    struct observer observer;
    struct timer *poll;
    bool may_be_stale;              /* some channel */
    nanos stale_since[MAX_DRIVERS]; /* 0 if none of its readings is */
};

/* Channels and sources. */

static void record_alarm(struct journal_recorder *recorder, const struct channel *channel)
{
    const struct channel_config *config = channel->config;
    const struct channel_limits *limits = config->limits;
    const struct {
        enum alarm alarm;
        enum journal_kind kind;
        const char *name;
        double limit;
    } levels[] = {
        {ALARM_LOW, JOURNAL_ALARM_LOW, "low alarm", limits->alarm_low},
        {ALARM_HIGH, JOURNAL_ALARM_HIGH, "high alarm", limits->alarm_high},
        {ALARM_WARN_LOW, JOURNAL_WARN_LOW, "low warning", limits->warn_low},
        {ALARM_WARN_HIGH, JOURNAL_WARN_HIGH, "high warning", limits->warn_high},
    };
    for (size_t i = 0; i < ARRAY_LEN(levels); i++)
        if (status_alarm(channel->status) == levels[i].alarm)
            journal_begin(recorder->journal, levels[i].kind, config->name,
                          "%s at %g%s%s; the limit is %g", levels[i].name, channel->value,
                          *config->unit ? " " : "", config->unit, levels[i].limit);
        else
            journal_end(recorder->journal, levels[i].kind, config->name,
                        channel_is_good(channel) ? ENDING_CLEARED : ENDING_UNMEASURED);
}

static bool has_good_inputs(const struct channel_table *table, const struct source_config *source)
{
    for (uint32_t i = 0; source->computed && i < source->computed->input_count; i++)
        if (!channel_is_good(channels_get(table, source->computed->inputs[i].channel)))
            return false;
    return true;
}

static bool is_own_fault(enum quality quality)
{
    return quality == QUALITY_NO_DEVICE || quality == QUALITY_OUT_OF_RANGE ||
           quality == QUALITY_NO_SIGNAL;
}

/* Names a channel. Its cause follows unless the channel before it had the same. */
static void append_fault(const struct journal_recorder *recorder, const struct channel *channel,
                         const struct channel *before, char text[JOURNAL_TEXT_SIZE])
{
    if (before && before->status == channel->status && before->cause == channel->cause)
        text_append(text, JOURNAL_TEXT_SIZE, "; likewise %s", channel->config->name);
    else
        text_append(text, JOURNAL_TEXT_SIZE, "%s%s %s: %s", before ? ". " : "",
                    channel->config->name, quality_name(status_quality(channel->status)),
                    engine_channel_cause(recorder->engine, channel).text);
}

static void record_source(struct journal_recorder *recorder, const struct source_config *source)
{
    const struct channel_table *table = engine_channels(recorder->engine);
    const struct channel *named = NULL;
    char text[JOURNAL_TEXT_SIZE] = "";
    uint32_t faulty = 0, good = 0, cut_off = 0;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = channels_get(table, source->channels[i].number);
        enum quality quality = status_quality(channel->status);
        good += quality == QUALITY_GOOD;
        cut_off += quality == QUALITY_LINK_DOWN || quality == QUALITY_STALE;
        if (is_own_fault(quality) && faulty++ < NAMED_CHANNELS) {
            append_fault(recorder, channel, named, text);
            named = channel;
        }
    }
    if (faulty > NAMED_CHANNELS)
        text_append(text, sizeof text, "; and %u more", faulty - NAMED_CHANNELS);
    /* A head that was broken before its driver failed is the same episode afterwards. */
    if (faulty && has_good_inputs(table, source))
        journal_begin(recorder->journal, JOURNAL_FAULT, source->name, "%s", text);
    else if (!cut_off)
        journal_end(recorder->journal, JOURNAL_FAULT, source->name,
                    good ? ENDING_CLEARED : ENDING_UNMEASURED);
}

static void on_channels_changed(void *context)
{
    struct journal_recorder *recorder = context;
    const struct source_config *last = NULL;
    for (struct feed_change change; feed_next(recorder->feed, &change);) {
        const struct channel *channel = change.channel;
        if (!channel->config)
            continue;
        recorder->may_be_stale |= status_quality(channel->status) == QUALITY_STALE;
        if (alarm_is_raised(status_alarm(channel->status)) ||
            alarm_is_raised(status_alarm(change.status_before)))
            record_alarm(recorder, channel);
        if (channel->config->source != last)
            record_source(recorder, last = channel->config->source);
        /* A formula's fault can become its own, or cease to be, with no change of its status. */
        for (const struct channel_use *use = channel->config->uses; use; use = use->next) {
            const struct source_config *user = engine_config(recorder->engine)->sources[use->user];
            if (user->computed)
                record_source(recorder, user);
        }
    }
}

/* Drivers. */

static struct driver_report report_of(const struct journal_recorder *recorder, uint32_t driver)
{
    return relays_status(drivers_relays(recorder->drivers), (uint16_t)driver);
}

static void record_driver(void *context, uint32_t number)
{
    struct journal_recorder *recorder = context;
    const struct driver_config *driver = config_driver(engine_config(recorder->engine), number);
    if (!driver)
        return;
    struct driver_report report = report_of(recorder, number);
    if (report.failed || report.is_stuck)
        journal_begin(recorder->journal, JOURNAL_DRIVER, driver->name, "down: %s", report.cause);
    else if (report.has_rival)
        journal_begin(recorder->journal, JOURNAL_DRIVER, driver->name, "%s", RIVAL_CAUSE);
    else if (report.state != DRIVER_DOWN)
        journal_end(recorder->journal, JOURNAL_DRIVER, driver->name, ENDING_CLEARED);
}

static bool is_stale(const struct channel_table *table, const struct source_config *source)
{
    for (uint32_t i = 0; i < source->channel_count; i++)
        if (status_quality(channels_get(table, source->channels[i].number)->status) ==
            QUALITY_STALE)
            return true;
    return false;
}

/* Readings are late because a driver is busy or slow, so they share its entry. It may be that of a
 * light source. */
static void record_stale_readings(struct journal_recorder *recorder)
{
    const struct config *config = engine_config(recorder->engine);
    const struct channel_table *table = engine_channels(recorder->engine);
    const char *first[MAX_DRIVERS] = {0};
    uint32_t counts[MAX_DRIVERS] = {0};
    FOR_INSTRUMENTS (each, config) {
        if (!is_stale(table, each->as_source))
            continue;
        const struct driver_config *at_fault =
            engine_source(recorder->engine, each->as_source).cause_driver;
        uint32_t driver = at_fault ? at_fault->number : each->place.driver;
        if (counts[driver]++ == 0)
            first[driver] = each->as_source->name;
    }
    recorder->may_be_stale = false;
    for (uint32_t i = 0; i < config->driver_span; i++) {
        nanos *since = &recorder->stale_since[i];
        *since = !counts[i] ? 0 : *since ? *since : clock_now();
        recorder->may_be_stale |= counts[i] > 0;
        if (!config->drivers[i])
            continue;
        const char *name = config->drivers[i]->name, *cause = report_of(recorder, i).cause;
        if (!counts[i])
            journal_end(recorder->journal, JOURNAL_STALE, name,
                        report_of(recorder, i).failed ? ENDING_UNMEASURED : ENDING_CLEARED);
        else if (clock_now() - *since >= STALE_DELAY)
            journal_begin(recorder->journal, JOURNAL_STALE, name,
                          "stale readings from %u of the instruments that use it, such as %s%s%s",
                          counts[i], first[i], *cause ? ": " : "", cause);
    }
}

/* Buses and disks. */

static void record_state(struct journal_recorder *recorder, enum journal_kind kind,
                         const char *subject, const char *fault)
{
    if (fault)
        journal_begin(recorder->journal, kind, subject, "%s", fault);
    else
        journal_end(recorder->journal, kind, subject, ENDING_CLEARED);
}

static void on_poll(void *context)
{
    struct journal_recorder *recorder = context;
    journal_follow_clock(recorder->journal);
    size_t count;
    const struct bus *buses = engine_buses(recorder->engine, &count);
    for (const struct bus *bus = buses; bus < buses + count; bus++) {
        const struct adapter_kind *kind = bus->config->kind;
        char text[JOURNAL_TEXT_SIZE / 2] = "";
        bool healthy = !kind->health || kind->health(bus->adapter, text, sizeof text);
        record_state(recorder, JOURNAL_BUS, bus->config->label, healthy ? NULL : text);
    }
    for (const char *const *key = disk_keys; *key; key++)
        record_state(recorder, JOURNAL_DISK, *key, disk_fault(*key));
    if (recorder->may_be_stale)
        record_stale_readings(recorder);
    timer_after(recorder->poll, POLL_INTERVAL);
}

/* Reloads. */

static bool has_bus(const struct config *config, const char *label)
{
    for (size_t i = 0; i < config->adapter_count; i++)
        if (strcmp(config->adapters[i]->label, label) == 0)
            return true;
    return false;
}

static bool was_removed(const struct config *config, const struct journal_entry *entry)
{
    const struct channel_config *channel = config_find_channel(config, entry->subject);
    switch (entry->kind) {
    case JOURNAL_FAULT:
        return !config_find_source(config, entry->subject) &&
               !(channel && strcmp(channel->source->name, entry->subject) == 0);
    case JOURNAL_ALARM_LOW:
    case JOURNAL_ALARM_HIGH:
    case JOURNAL_WARN_LOW:
    case JOURNAL_WARN_HIGH:
        return !channel;
    case JOURNAL_DRIVER:
    case JOURNAL_STALE:
        return !config_find_driver(config, entry->subject);
    case JOURNAL_BUS:
        return !has_bus(config, entry->subject);
    default:
        return false;
    }
}

/* A name may have another number, which hides its change from the feed. So all are looked at. */
static void on_reconfigured(void *context)
{
    struct journal_recorder *recorder = context;
    const struct config *config = engine_config(recorder->engine);
    const struct channel_table *table = engine_channels(recorder->engine);
    for (const struct journal_entry *entry = journal_before(recorder->journal, UINT64_MAX); entry;
         entry = journal_before(recorder->journal, entry->id))
        if (entry->ended == NEVER && was_removed(config, entry))
            journal_end(recorder->journal, entry->kind, entry->subject, ENDING_REMOVED);
    for (uint32_t i = 0; i < config->source_count; i++)
        record_source(recorder, config->sources[i]);
    for (uint32_t i = 0; i < config->channel_span; i++)
        if (config->channels[i])
            record_alarm(recorder, channels_get(table, i));
    for (uint32_t i = 0; i < config->driver_span; i++)
        record_driver(recorder, i);
    recorder->may_be_stale = true;
}

struct journal_recorder *journal_recorder_new(struct engine *engine, const struct drivers *drivers)
{
    struct journal_recorder *recorder = NEW(struct journal_recorder);
    recorder->engine = engine;
    recorder->drivers = drivers;
    recorder->journal = engine_journal(engine);
    recorder->feed = engine_subscribe(engine, &(struct feed_options){.wants = FEED_STATUS,
                                                                     .wake = on_channels_changed,
                                                                     .context = recorder});
    recorder->observer = (struct observer){
        .driver_changed = record_driver, .reconfigured = on_reconfigured, .context = recorder};
    engine_observe(engine, &recorder->observer);
    recorder->poll = timer_new(engine_loop(engine), on_poll, recorder);
    timer_after(recorder->poll, POLL_INTERVAL);
    on_reconfigured(recorder);
    return recorder;
}

void journal_recorder_free(struct journal_recorder *recorder)
{
    if (!recorder)
        return;
    engine_unobserve(recorder->engine, &recorder->observer);
    feed_free(recorder->feed);
    timer_free(recorder->poll);
    free(recorder);
}
