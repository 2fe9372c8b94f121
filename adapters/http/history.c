#include "adapters/http/history.h"

#include <math.h>
#include <stdlib.h>

#include "proto/names.h"

#define TICK (100 * MILLISECOND)
enum { TICKS_PER_POINT = 10 };

struct point {
    uint32_t tick; /* lasts 13 years from the boot */
    float value;
};

struct track {
    bool used;
    uint32_t number;
    uint64_t meaning;
    uint64_t looked_at; /* the serial number of the last look; 0 if there was none */
    uint64_t written;
};

struct history {
    uint64_t looks;
    struct track tracks[HISTORY_CHANNELS];
    uint16_t track_after[MAX_CHANNELS]; /* by channel: the index of its track plus one, or 0 */
    struct point points[HISTORY_CHANNELS][HISTORY_POINTS];
};

struct history *history_new(void)
{
    return NEW(struct history);
}

void history_free(struct history *history)
{
    free(history);
}

static uint64_t meaning_of(const struct channel_config *channel)
{
    uint64_t hash = hash_text(hash_text(HASH_START, channel->name), channel->unit);
    const double calibration[] = {channel->scale, channel->offset};
    return hash_bytes(hash, calibration, sizeof calibration);
}

static void release(struct history *history, struct track *track)
{
    if (track->used)
        history->track_after[track->number] = 0;
    *track = (struct track){0};
}

static void assign(struct history *history, struct track *track,
                   const struct channel_config *channel)
{
    release(history, track);
    *track =
        (struct track){.used = true, .number = channel->number, .meaning = meaning_of(channel)};
    history->track_after[channel->number] = (uint16_t)(track - history->tracks + 1);
}

bool history_follows(const struct history *history, uint32_t number)
{
    return number < MAX_CHANNELS && history->track_after[number];
}

void history_configure(struct history *history, const struct config *config)
{
    struct track *end = history->tracks + HISTORY_CHANNELS;
    for (struct track *track = history->tracks; track < end; track++) {
        const struct channel_config *channel = config_channel(config, track->number);
        if (!channel || meaning_of(channel) != track->meaning)
            release(history, track);
    }
    struct track *vacant = history->tracks;
    for (uint32_t number = 0; number < config->channel_span; number++) {
        while (vacant < end && vacant->used)
            vacant++;
        const struct channel_config *channel = config_channel(config, number);
        if (vacant < end && channel && !history_follows(history, number))
            assign(history, vacant, channel);
    }
}

static struct track *least_wanted(struct history *history)
{
    struct track *least = history->tracks;
    for (struct track *track = least; track < history->tracks + HISTORY_CHANNELS; track++) {
        if (!track->used)
            return track;
        if (track->looked_at <= least->looked_at)
            least = track;
    }
    return least;
}

bool history_follow(struct history *history, const struct channel *channel, nanos now)
{
    uint32_t number = channel->config->number;
    bool displaced = false;
    if (!history_follows(history, number)) {
        struct track *track = least_wanted(history);
        displaced = track->used;
        assign(history, track, channel->config);
        history_record(history, channel, now);
    }
    history->tracks[history->track_after[number] - 1].looked_at = ++history->looks;
    return displaced;
}

void history_record(struct history *history, const struct channel *channel, nanos now)
{
    if (!channel->config)
        return;
    size_t index = history->track_after[channel->config->number] - 1u;
    struct track *track = &history->tracks[index];
    bool good = status_quality(channel->status) == QUALITY_GOOD;
    struct point point = {(uint32_t)((good ? channel->measured : now) / TICK),
                          good ? (float)channel->value : NAN};
    struct point *ring = history->points[index];
    struct point *last = track->written ? &ring[(track->written - 1) % HISTORY_POINTS] : NULL;
    bool was_good = last && !isnan(last->value);
    if (!good && !was_good)
        return;
    if (good && was_good && last->tick / TICKS_PER_POINT == point.tick / TICKS_PER_POINT)
        *last = point;
    else
        ring[track->written++ % HISTORY_POINTS] = point;
}

size_t history_read(const struct history *history, uint32_t number,
                    struct history_point points[HISTORY_POINTS])
{
    if (!history_follows(history, number))
        return 0;
    size_t index = history->track_after[number] - 1u, count = 0;
    uint64_t written = history->tracks[index].written;
    for (uint64_t i = written > HISTORY_POINTS ? written - HISTORY_POINTS : 0; i < written; i++) {
        struct point point = history->points[index][i % HISTORY_POINTS];
        points[count++] = (struct history_point){point.tick * TICK, point.value};
    }
    return count;
}
