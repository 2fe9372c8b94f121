#include "gateway/engine/status_log.h"

#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/config/driver.h"
#include "proto/bytes.h"
#include "proto/driver.h"

struct status_log {
    struct engine *engine;
    struct feed *feed;
    struct event_log lines;
    uint8_t unresolved[MAX_CHANNELS / 8]; /* a bit for each whose last line told of a fault */
};

/* The channels of one source that have changed to the same status, for one cause, share a line. */
struct line {
    const struct channel *channel;
    uint32_t others;
};

/* Other statuses are logged by the driver or the operation that caused them. */
static bool is_own_fault(uint8_t status)
{
    enum quality quality = status_quality(status);
    return status != STATUS_ALL_WELL && status != STATUS_UNUSED && quality != QUALITY_WAITING &&
           quality != QUALITY_LINK_DOWN && quality != QUALITY_STOPPED;
}

/* A fault or alarm gets its last line even if an outage came between. */
static bool should_be_logged(const struct status_log *log, const struct feed_change *change)
{
    uint8_t status = change->channel->status;
    if (status == STATUS_ALL_WELL)
        return log->unresolved[change->number / 8] >> change->number % 8 & 1;
    return status != change->status_before && is_own_fault(status);
}

static void note_status(struct status_log *log, const struct feed_change *change)
{
    uint8_t status = change->channel->status, bit = (uint8_t)(1u << change->number % 8);
    if (is_own_fault(status))
        log->unresolved[change->number / 8] |= bit;
    else if (status == STATUS_ALL_WELL || status == STATUS_UNUSED)
        log->unresolved[change->number / 8] &= (uint8_t)~bit;
}

static void write_line(struct status_log *log, struct line line)
{
    const struct channel *channel = line.channel;
    const struct channel_config *config = channel->config;
    enum alarm alarm = status_alarm(channel->status);
    if (!event_log_allows(&log->lines))
        return;
    char name[MAX_NAME + 32];
    text_format(name, sizeof name, line.others ? "%s and %u more" : "%s", config->name,
                line.others);
    if (channel->status == STATUS_ALL_WELL)
        log_info("channel %s: good again", name);
    else if (channel_is_good(channel))
        log_warning("channel %s: %s %s at %g %s", name, alarm_is_low(alarm) ? "low" : "high",
                    alarm_is_warning(alarm) ? "warning" : "alarm", channel->value, config->unit);
    else
        log_warning("channel %s: %s: %s", name, quality_name(status_quality(channel->status)),
                    engine_channel_cause(log->engine, channel).text);
}

/* Takes the changes of one source from the head of the feed. False if there were none. */
static bool log_next_source(struct status_log *log)
{
    struct line lines[2 * (QUALITY_COUNT + ALARM_COUNT)];
    size_t count = 0;
    struct feed_change change;
    while (feed_peek(log->feed, &change)) {
        bool wanted = should_be_logged(log, &change);
        if (wanted && count && change.channel->config->source != lines[0].channel->config->source)
            break;
        feed_take(log->feed, &change);
        note_status(log, &change);
        size_t i = 0;
        while (i < count && (lines[i].channel->status != change.channel->status ||
                             lines[i].channel->cause != change.channel->cause))
            i++;
        if (wanted && i < count)
            lines[i].others++;
        else if (wanted && count < ARRAY_LEN(lines))
            lines[count++] = (struct line){change.channel, 0};
    }
    for (size_t i = 0; i < count; i++)
        write_line(log, lines[i]);
    return count;
}

static void on_wake(void *context)
{
    while (log_next_source(context))
        continue;
}

struct status_log *status_log_new(struct engine *engine, uint64_t *left_out)
{
    struct status_log *log = NEW(struct status_log);
    log->engine = engine;
    log->lines.events = "changes of status";
    log->lines.left_out = left_out;
    log->feed = engine_subscribe(
        engine, &(struct feed_options){.wants = FEED_STATUS, .wake = on_wake, .context = log});
    return log;
}

void status_log_free(struct status_log *log)
{
    if (log)
        feed_free(log->feed);
    free(log);
}

void log_switched_off(const struct engine *engine)
{
    const struct config *config = engine_config(engine);
    for (uint32_t i = 0; i < config->driver_span; i++) {
        struct driver_status status = engine_driver(engine, i);
        if (status.switched_off)
            log_warning("driver %s: device power stays off, as an operator left it",
                        config->drivers[i]->name);
        for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
            if (status.sockets_off >> socket & 1)
                log_warning("driver %s: socket %u stays switched off, as an operator left it",
                            config->drivers[i]->name, socket);
    }
    if (!(engine_health(engine) & HEALTH_RUNNING))
        log_warning("periodic acquisition stays stopped, as an operator left it");
}
