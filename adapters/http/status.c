#include "adapters/http/status.h"

#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

/* No channel has this status. */
enum { STATUS_FAILED = STATUS_UNUSED };

const char *severity_name(enum severity severity)
{
    static const char *const names[] = {"fault", "alarm", "warning", "idle", "good"};
    return names[severity];
}

enum severity severity_of(uint8_t status)
{
    enum quality quality = status_quality(status);
    if (quality == QUALITY_WAITING || quality == QUALITY_STOPPED)
        return SEVERITY_IDLE;
    if (quality != QUALITY_GOOD)
        return SEVERITY_FAULT;
    if (status == STATUS_ALL_WELL)
        return SEVERITY_GOOD;
    return alarm_is_warning(status_alarm(status)) ? SEVERITY_WARNING : SEVERITY_ALARM;
}

const char *state_name(uint8_t status)
{
    switch (severity_of(status)) {
    case SEVERITY_ALARM:
        return status_alarm(status) == ALARM_LOW ? "alarm-low" : "alarm-high";
    case SEVERITY_WARNING:
        return alarm_name(status_alarm(status));
    default:
        return status == STATUS_FAILED ? "failed" : quality_name(status_quality(status));
    }
}

static struct status_group *group_for(struct status_summary *summary, uint8_t status)
{
    struct status_group *group = summary->groups, *end = group + summary->group_count;
    for (; group < end && severity_of(group->status) <= severity_of(status); group++)
        if (group->status == status)
            return group;
    memmove(group + 1, group, (size_t)(end - group) * sizeof *group);
    summary->group_count++;
    *group = (struct status_group){.status = status};
    return group;
}

static void add_channel(struct status_summary *summary, const struct channel *channel)
{
    struct status_group *group = group_for(summary, channel->status);
    if (group->count < NAMED_CHANNELS)
        group->first[group->count] = channel->config;
    group->count++;
}

static void summarise_channels(struct status_summary *summary, const struct engine *engine,
                               const struct source_config *source)
{
    const struct channel_table *table = engine_channels(engine);
    const struct channel *oldest_good = NULL, *newest = NULL;
    summary->group_count = 0;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = channels_get(table, source->channels[i].number);
        add_channel(summary, channel);
        if (channel_is_good(channel) && (!oldest_good || channel->measured < oldest_good->measured))
            oldest_good = channel;
        if (channel->unix_time && (!newest || channel->measured > newest->measured))
            newest = channel;
    }
    summary->age = newest ? channel_age(oldest_good ? oldest_good : newest, clock_now()) : NEVER;
    summary->unix_time = newest ? newest->unix_time : NEVER;
}

static void summarise_steps(struct status_summary *summary, const struct engine *engine,
                            const struct source_config *source)
{
    uint8_t worst = engine_has_in_service(engine, source)
                        ? STATUS_ALL_WELL
                        : status_byte(QUALITY_STOPPED, ALARM_NONE);
    summary->age = summary->unix_time = NEVER;
    /* The last step leaves its time and age in `summary`. */
    for (uint32_t i = 0; i < source->step_count; i++) {
        if (!engine_has_in_service(engine, source->steps[i]))
            continue;
        summarise_channels(summary, engine, source->steps[i]);
        for (size_t k = 0; k < summary->group_count; k++) {
            uint8_t status = status_byte(status_quality(summary->groups[k].status), ALARM_NONE);
            if (severity_of(status) < severity_of(worst))
                worst = status;
        }
    }
    summary->inherits_fault = severity_of(worst) == SEVERITY_FAULT;
    summary->group_count = 0;
    const struct channel_table *table = engine_channels(engine);
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = channels_get(table, source->channels[i].number);
        if (severity_of(channel->status) < SEVERITY_IDLE)
            add_channel(summary, channel);
    }
    /* Steps wait again once their driver is back, which must not hide that the last run failed. */
    if ((worst == STATUS_ALL_WELL || status_quality(worst) == QUALITY_WAITING) &&
        *engine_source(engine, source).cause && !summary_has(summary, SEVERITY_FAULT))
        worst = STATUS_FAILED;
    group_for(summary, worst);
}

static bool has_faulty_input(const struct engine *engine, const struct computed_config *computed)
{
    const struct channel_table *table = engine_channels(engine);
    for (uint32_t i = 0; i < computed->input_count; i++)
        if (severity_of(channels_get(table, computed->inputs[i].channel)->status) == SEVERITY_FAULT)
            return true;
    return false;
}

void summarise_source(struct status_summary *summary, const struct engine *engine,
                      const struct source_config *source)
{
    if (source->step_count || !source->channel_count) {
        summarise_steps(summary, engine, source);
        return;
    }
    summarise_channels(summary, engine, source);
    summary->inherits_fault = source->computed &&
                              severity_of(worst_status(summary)) == SEVERITY_FAULT &&
                              has_faulty_input(engine, source->computed);
}

bool summary_has(const struct status_summary *summary, enum severity severity)
{
    if (severity == SEVERITY_FAULT && summary->inherits_fault)
        return false;
    size_t groups = severity == SEVERITY_GOOD ? 1 : summary->group_count;
    for (size_t i = 0; i < groups; i++)
        if (severity_of(summary->groups[i].status) == severity)
            return true;
    return false;
}

const struct health_flag health_flags[] = {
    {HEALTH_RUNNING, "running", "periodic acquisition is running"},
    {HEALTH_LINK_DOWN, "link_down", "the link to a driver is down"},
    {HEALTH_NOT_GOOD, "not_good", "a channel is not good"},
    {HEALTH_ALARM, "alarm", "a channel is beyond an alarm limit"},
    {HEALTH_SIMULATED, "simulated", "a driver is simulated"},
    {HEALTH_CLOCK_NOT_SET, "clock_not_set", "the wall clock is not set"},
    {HEALTH_NOT_SAVED, "not_saved", "what operators have switched cannot be saved"},
    {HEALTH_RIVAL, "rival", "another gateway runs one of the drivers"},
    {0},
};

bool bus_health(const struct bus *bus, char text[BUS_HEALTH_SIZE])
{
    const struct adapter_kind *kind = bus->config->kind;
    text_format(text, BUS_HEALTH_SIZE, "open");
    return !kind->health || kind->health(bus->adapter, text, BUS_HEALTH_SIZE);
}
