/* Checked copies out of a segment's bytes, which may be anything and may change at any moment.
 * Each call returns an enum daqnet_result, and none waits. */
#pragma once

#include <math.h>

#include "adapters/shm/lib/checks.h"

enum { STALE_STATUS = 0x30 | DAQNET_STALE };
enum { VIEW_BEING_WRITTEN = 1 }; /* one more result: try again */

struct view {
    const struct daqnet_header *header;
    size_t size;
    struct daqnet_map map; /* a copy whose areas are known to lie within `size` */
};

/* False unless the bytes start with a sound header of our version. */
bool daqnet_view_init(struct view *view, const void *bytes, size_t size);

int daqnet_view_channel(const struct view *view, uint32_t index, struct daqnet_channel *channel);

/* `block` is a value of pulse.blocks. On failure `out` holds nothing of use. */
int daqnet_view_block(const struct view *view, const struct daqnet_channel *channel, uint32_t block,
                      struct daqnet_block *out);

int daqnet_view_state(const struct view *view, struct daqnet_state *state);

static inline const void *view_at(const struct view *view, size_t offset)
{
    return (const char *)view->header + offset;
}

/* Whether what was copied since `sequence` held `before` belongs to one write. */
static inline bool sequence_held(const uint32_t *sequence, uint32_t before)
{
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    return before != DAQNET_WRITING && __atomic_load_n(sequence, __ATOMIC_RELAXED) == before;
}

/* The gateway marks a reading stale too, but not while it is held up. */
static inline void expire_reading(struct daqnet_reading *reading, uint32_t expiry, uint32_t now_ms)
{
    /* Later than this it is marked, or the heartbeat is dead; so the word is a damaged one. */
    enum { MAX_UNMARKED_MS = 2 * DAQNET_HEARTBEAT_LIFE * 1000 / 16 };
    uint32_t when = expiry & ~(uint32_t)DAQNET_HOLD_LAST;
    if (!when || now_ms - when > MAX_UNMARKED_MS)
        return;
    reading->status = STALE_STATUS;
    if (!(expiry & DAQNET_HOLD_LAST))
        reading->value = NAN;
}

/* Inline, since its cost is the cost of a read. On failure `out` holds nothing of use. */
static inline int view_reading(const struct view *view, uint32_t number, uint32_t now_ms,
                               struct daqnet_reading *out)
{
    if (number >= view->map.slowDataCount)
        return DAQNET_NOT_FOUND;
    size_t offset = view->map.slowDataOffset + number * sizeof(struct daqnet_slow_record);
    const struct daqnet_slow_record *record = view_at(view, offset);
    uint32_t before = LOAD(record->sequence);
    memcpy(out, (const char *)record + SLOW_CHECKED_START, sizeof *out);
    uint32_t expiry = record->expiry;
    if (!sequence_held(&record->sequence, before))
        return VIEW_BEING_WRITTEN;
    /* The reading's last field has received the record's check. */
    bool sound = out->reserved == CHECK_OF(out, view->map.run, offset);
    out->reserved = 0;
    expire_reading(out, expiry, now_ms);
    return sound ? DAQNET_OK : DAQNET_DAMAGED;
}
