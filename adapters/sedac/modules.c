#include "adapters/sedac/modules.h"

#include "gateway/engine/operations.h"
#include "proto/bytes.h"

static void note_alarms(void *context)
{
    struct modules *modules = context;
    for (struct change change; feed_next(modules->feed, &change);) {
        enum alarm alarm = status_alarm(change.channel->status);
        if (alarm != ALARM_NONE && alarm != modules->channels[change.number].alarm)
            modules->channels[change.number].requesting = true;
        modules->channels[change.number].alarm = (uint8_t)alarm;
    }
}

void modules_start(struct modules *modules, const struct register_server *server)
{
    modules->server = server;
    modules->monitored = NO_CHANNEL;
    modules->feed = engine_subscribe(
        server->engine, &(struct feed_options){.wake = note_alarms, .context = modules});
    for (uint32_t n = 0; n < SEDAC_CHANNELS; n++) {
        modules->channels[n].alarm = ALARM_INVALID; /* as every channel begins */
        feed_follow(modules->feed, n, FEED_STATUS, 0);
    }
    feed_repeat(modules->feed);
    note_alarms(modules);
}

void modules_stop(struct modules *modules)
{
    feed_free(modules->feed);
}

static bool is_monitor(uint32_t address)
{
    return address - MONITOR_RECORD < CHANNEL_WORDS;
}

struct register_place modules_place(uint32_t address)
{
    return register_at(is_monitor(address) ? address - MONITOR_RECORD + channel_block.first
                                           : address);
}

void modules_read(struct modules *modules, uint32_t first, uint32_t count, uint16_t *words)
{
    const struct register_space *space = modules->server->space;
    struct register_place place = register_at(first);
    if (place.block == &channel_block)
        modules->channels[place.record].requesting = false;

    if (is_monitor(first))
        registers_read(space, modules->monitored / CHANNELS_PER_PAGE,
                       register_address(&channel_block, modules->monitored) + first -
                           MONITOR_RECORD,
                       count, words);
    else if (first == MONITOR_CHANNEL)
        words[0] = modules->monitored;
    else if (first == ARM || first == DISARM)
        words[0] = modules->armed_count;
    else
        registers_read(space, 0, first, count, words);
}

static bool arm(struct modules *modules, uint16_t instrument, bool armed)
{
    const struct register_server *server = modules->server;
    struct operation acquire = {OPERATION_ACQUIRE, .target = instrument};
    if (instrument >= MAX_INSTRUMENTS ||
        (armed && operation_check(server->engine, server->config->access, &acquire) != RESULT_DONE))
        return false;
    modules->armed_count = (uint16_t)(modules->armed_count + armed - modules->armed[instrument]);
    modules->armed[instrument] = armed;
    return true;
}

bool modules_write(struct modules *modules, uint32_t address, uint16_t word, const char *peer)
{
    if (address == ARM || address == DISARM)
        return arm(modules, word, address == ARM);
    return registers_write(modules->server->space, address, 1, &word, peer) == WRITE_DONE;
}

bool modules_switch(struct modules *modules, uint32_t address)
{
    struct register_place place = register_at(address);
    bool exists = place.block == &channel_block &&
                  config_channel(engine_config(modules->server->engine), place.record);
    /* If the switch fails, the monitor shows nothing rather than the previous channel. */
    modules->monitored = exists ? (uint16_t)place.record : NO_CHANNEL;
    return exists;
}

bool modules_collect(struct modules *modules, uint32_t crates, uint16_t *address)
{
    note_alarms(modules); /* of readings that have just expired */
    for (uint32_t n = 0; n < SEDAC_CHANNELS; n++) {
        if (!modules->channels[n].requesting)
            continue;
        *address = register_address(&channel_block, n);
        if (crates >> *address / SEDAC_SUBADDRESSES & 1)
            return true;
    }
    return false;
}

void modules_pulse(const struct modules *modules)
{
    const struct register_server *server = modules->server;
    for (uint32_t n = 0, left = modules->armed_count; left > 0; n++) {
        if (!modules->armed[n])
            continue;
        operation_trigger(server->engine, server->config->access, n);
        left--;
    }
}
