#include "adapters/history/batch.h"

#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

_Static_assert(MAX_CHANNELS <= UINT16_MAX, "an entry holds a channel's number in 16 bits");

static const char *copy_text(struct series_names *names, const char *text)
{
    return arena_text(&names->texts, text, strlen(text));
}

struct series_names *series_names_new(const struct config *config)
{
    struct series_names *names = NEW(struct series_names);
    names->references = 1;
    names->span = config->channel_span;
    names->channels = xcalloc(names->span, sizeof *names->channels);
    const char *unit = "";
    for (uint32_t number = 0; number < names->span; number++) {
        const struct channel_config *channel = config_channel(config, number);
        if (!channel)
            continue;
        if (strcmp(unit, channel->unit) != 0)
            unit = copy_text(names, channel->unit);
        names->channels[number] = (struct series_name){copy_text(names, channel->name), unit};
    }
    return names;
}

struct series_names *series_names_retain(struct series_names *names)
{
    names->references++;
    return names;
}

void series_names_release(struct series_names *names)
{
    if (!names || --names->references)
        return;
    arena_free(&names->texts);
    free(names->channels);
    free(names);
}

struct history_batch *batch_new(struct series_names *names)
{
    struct history_batch *batch = NEW(struct history_batch);
    batch->names = series_names_retain(names);
    return batch;
}

void batch_free(struct history_batch *batch)
{
    series_names_release(batch->names);
    free(batch->entries);
    free(batch);
}

void batch_add(struct history_batch *batch, struct batch_entry entry)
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

/* The names's span if it has no such channel. */
static uint32_t number_of(const struct series_names *names, const char *name, const char *unit)
{
    for (uint32_t number = 0; number < names->span; number++) {
        const struct series_name *channel = &names->channels[number];
        if (channel->name && strcmp(channel->name, name) == 0 && strcmp(channel->unit, unit) == 0)
            return number;
    }
    return names->span;
}

void batch_select(const struct history_batch *batch, const char *name, const char *unit,
                  struct history_points *points)
{
    uint32_t number = number_of(batch->names, name, unit);
    for (size_t i = 0; i < batch->count; i++)
        if (batch->entries[i].number == number)
            points_add(points, batch_point(&batch->entries[i]));
}
