/* Readings on their way to the history file. */
#pragma once

#include <stdatomic.h>

#include "adapters/history/points.h"
#include "gateway/base/queue.h"
#include "gateway/config/config.h"

/* The name and unit of each channel number in one configuration. Any thread may use it. */
struct roster {
    struct roster_entry {
        const char *name, *unit; /* NULL for an unused number */
    } * channels;
    uint32_t span;
    struct arena texts;
    atomic_uint references;
};

struct roster *roster_new(const struct config *config);
struct roster *roster_retain(struct roster *roster);
void roster_release(struct roster *roster); /* takes NULL */

struct batch_entry {
    millis time;
    float value;
    uint16_t number; /* of the channel */
    uint8_t quality; /* anything but good begins a gap */
};

struct batch {
    struct roster *roster;
    struct batch_entry *entries;
    size_t count, capacity;
    bool follows_break; /* readings before it went unrecorded, so every channel has a gap */
    millis break_time;  /* when that gap began; the store fills it in, and 0 means never */
    STAILQ_ENTRY(batch) link;
};

struct batch *batch_new(struct roster *roster);
void batch_free(struct batch *batch);

void batch_add(struct batch *batch, struct batch_entry entry);
struct history_point batch_point(const struct batch_entry *entry);

/* Adds the batch's points of one series. */
void batch_select(const struct batch *batch, const char *name, const char *unit,
                  struct points *points);
