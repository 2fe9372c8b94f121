#include "adapters/common/history_ring.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/source.h"
#include "proto/bytes.h"
#include "proto/names.h"

#define TICK (100 * MILLISECOND)
enum { TICKS_PER_SLOT = 10 };

struct slot {
    uint32_t tick; /* lasts 13 years from the boot */
    union {
        float value;
        uint32_t bits; /* a gap is a NaN with the quality in its lowest byte */
    };
};

#define GAP_BITS UINT32_C(0x7FC00000)

struct track {
    char name[MAX_NAME + 1]; /* "" while the track is vacant */
    uint32_t number;
    uint64_t settings_hash;
    uint64_t last_use; /* the serial number of the last look; 0 if there was none */
    uint64_t written;
};

struct history_ring {
    uint64_t looks;
    struct track tracks[RING_CHANNELS];
    uint16_t track_of[MAX_CHANNELS]; /* by channel: the index of its track plus one, or 0 */
    struct slot slots[RING_CHANNELS][RING_POINTS];
};

struct history_ring *ring_new(void)
{
    return NEW(struct history_ring);
}

void ring_free(struct history_ring *ring)
{
    free(ring);
}

static uint64_t settings_hash_of(const struct channel_config *channel)
{
    const struct source_config *source = channel->source;
    uint64_t formula = source && source->computed ? source->fingerprint : 0;
    return hash_text(channel_calibration(channel) ^ formula, channel->unit);
}

static void attach(struct history_ring *ring, struct track *track, uint32_t number)
{
    track->number = number;
    ring->track_of[number] = (uint16_t)(track - ring->tracks + 1);
}

static void detach(struct history_ring *ring, const struct track *track)
{
    if (track->name[0])
        ring->track_of[track->number] = 0;
}

static void assign(struct history_ring *ring, struct track *track,
                   const struct channel_config *channel)
{
    detach(ring, track);
    *track = (struct track){.settings_hash = settings_hash_of(channel)};
    text_format(track->name, sizeof track->name, "%s", channel->name);
    attach(ring, track, channel->number);
}

bool ring_follows(const struct history_ring *ring, uint32_t number)
{
    return number < MAX_CHANNELS && ring->track_of[number];
}

void ring_configure(struct history_ring *ring, const struct config *config)
{
    struct track *end = ring->tracks + RING_CHANNELS;
    for (const struct track *track = ring->tracks; track < end; track++)
        detach(ring, track);
    for (struct track *track = ring->tracks; track < end; track++) {
        const struct channel_config *channel = config_find_channel(config, track->name);
        if (channel && settings_hash_of(channel) == track->settings_hash)
            attach(ring, track, channel->number);
        else if (track->name[0])
            *track = (struct track){0};
    }
    struct track *vacant = ring->tracks;
    for (uint32_t number = 0; number < config->channel_span; number++) {
        while (vacant < end && vacant->name[0])
            vacant++;
        const struct channel_config *channel = config_channel(config, number);
        if (vacant < end && channel && !ring_follows(ring, number))
            assign(ring, vacant, channel);
    }
}

static struct track *least_recently_used(struct history_ring *ring)
{
    struct track *least = ring->tracks;
    for (struct track *track = least; track < ring->tracks + RING_CHANNELS; track++) {
        if (!track->name[0])
            return track;
        if (track->last_use <= least->last_use)
            least = track;
    }
    return least;
}

bool ring_follow(struct history_ring *ring, const struct channel *channel, nanos now)
{
    uint32_t number = channel->config->number;
    bool displaced = false;
    if (!ring_follows(ring, number)) {
        struct track *track = least_recently_used(ring);
        displaced = track->name[0];
        assign(ring, track, channel->config);
        ring_record(ring, channel, now);
    }
    ring->tracks[ring->track_of[number] - 1].last_use = ++ring->looks;
    return displaced;
}

static struct slot slot_for(const struct channel *channel, nanos now)
{
    if (channel_is_good(channel))
        return (struct slot){(uint32_t)(channel->measured / TICK),
                             .value = history_round(channel->value)};
    return (struct slot){(uint32_t)(now / TICK),
                         .bits = GAP_BITS | status_quality(channel->status)};
}

void ring_record(struct history_ring *ring, const struct channel *channel, nanos now)
{
    if (!channel->config)
        return;
    size_t index = ring->track_of[channel->config->number] - 1u;
    struct track *track = &ring->tracks[index];
    struct slot slot = slot_for(channel, now), *slots = ring->slots[index];
    struct slot *last = track->written ? &slots[(track->written - 1) % RING_POINTS] : NULL;
    bool good = channel_is_good(channel), was_good = last && !isnan(last->value);
    if (!good && !was_good)
        return;
    if (last)
        slot.tick = MAX(slot.tick, last->tick);
    if (good && was_good && last->tick / TICKS_PER_SLOT == slot.tick / TICKS_PER_SLOT)
        *last = slot;
    else
        slots[track->written++ % RING_POINTS] = slot;
}

void ring_collect(const struct history_ring *ring, uint32_t number, nanos unix_offset,
                  struct history_collector *collector)
{
    if (!ring_follows(ring, number))
        return;
    size_t index = ring->track_of[number] - 1u;
    uint64_t written = ring->tracks[index].written;
    for (uint64_t i = written > RING_POINTS ? written - RING_POINTS : 0; i < written; i++) {
        struct slot slot = ring->slots[index][i % RING_POINTS];
        millis time = (slot.tick * TICK + unix_offset) / MILLISECOND;
        collector_add(collector, isnan(slot.value)
                                     ? point_of_gap(time, (enum quality)(uint8_t)slot.bits)
                                     : point_of_reading(time, slot.value));
    }
}
