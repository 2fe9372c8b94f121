#include "adapters/history/batch.h"

#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

_Static_assert(MAX_CHANNELS <= UINT16_MAX, "an entry holds a channel's number in 16 bits");

static const char *copy_text(struct roster *roster, const char *text)
{
    return arena_text(&roster->texts, text, strlen(text));
}

struct roster *roster_new(const struct config *config)
{
    struct roster *roster = NEW(struct roster);
    roster->references = 1;
    roster->span = config->channel_span;
    roster->channels = xcalloc(roster->span, sizeof *roster->channels);
    const char *unit = "";
    for (uint32_t number = 0; number < roster->span; number++) {
        const struct channel_config *channel = config_channel(config, number);
        if (!channel)
            continue;
        if (strcmp(unit, channel->unit) != 0)
            unit = copy_text(roster, channel->unit);
        roster->channels[number] = (struct roster_entry){copy_text(roster, channel->name), unit};
    }
    return roster;
}

struct roster *roster_retain(struct roster *roster)
{
    roster->references++;
    return roster;
}

void roster_release(struct roster *roster)
{
    if (!roster || --roster->references)
        return;
    arena_free(&roster->texts);
    free(roster->channels);
    free(roster);
}

struct batch *batch_new(struct roster *roster)
{
    struct batch *batch = NEW(struct batch);
    batch->roster = roster_retain(roster);
    return batch;
}

void batch_free(struct batch *batch)
{
    roster_release(batch->roster);
    free(batch->entries);
    free(batch);
}

void batch_add(struct batch *batch, struct batch_entry entry)
{
    if (batch->count == batch->capacity) {
        batch->capacity = MAX(2 * batch->capacity, (size_t)64);
        batch->entries = xrealloc(batch->entries, batch->capacity, sizeof entry);
    }
    batch->entries[batch->count++] = entry;
}

struct history_point batch_point(const struct batch_entry *entry)
{
    return entry->quality == QUALITY_GOOD ? point_of_reading(entry->time, entry->value)
                                          : point_of_gap(entry->time, entry->quality);
}

/* The roster's span if it has no such channel. */
static uint32_t number_of(const struct roster *roster, const char *name, const char *unit)
{
    for (uint32_t number = 0; number < roster->span; number++) {
        const struct roster_entry *channel = &roster->channels[number];
        if (channel->name && strcmp(channel->name, name) == 0 && strcmp(channel->unit, unit) == 0)
            return number;
    }
    return roster->span;
}

void batch_select(const struct batch *batch, const char *name, const char *unit,
                  struct points *points)
{
    uint32_t number = number_of(batch->roster, name, unit);
    for (size_t i = 0; i < batch->count; i++)
        if (batch->entries[i].number == number)
            points_add(points, batch_point(&batch->entries[i]));
}
