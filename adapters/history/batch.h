/* Readings on their way to the history file. */
#pragma once

#include <stdatomic.h>

#include "adapters/common/history_points.h"
#include "gateway/base/queue.h"
#include "gateway/config/config.h"

/* The name and unit of each channel number in one configuration. Any thread may use it. */
struct series_names {
    struct series_name {
        const char *name, *unit; /* NULL for an unused number */
    } * channels;
    uint32_t span;
    struct arena texts;
    atomic_uint references;
};

struct series_names *series_names_new(const struct config *config);
struct series_names *series_names_retain(struct series_names *names);
void series_names_release(struct series_names *names); /* takes NULL */

struct batch_entry {
    millis time;
    float value;
    uint16_t number; /* of the channel */
    uint8_t quality; /* anything but good begins a gap */
};

struct history_batch {
    struct series_names *names;
    struct batch_entry *entries;
    size_t count, capacity;
    bool follows_break; /* readings before it went unrecorded, so every channel has a gap */
    millis break_time;  /* when that gap began; the store fills it in, and 0 means never */
    STAILQ_ENTRY(history_batch) link;
};

struct history_batch *batch_new(struct series_names *names);
void batch_free(struct history_batch *batch);

void batch_add(struct history_batch *batch, struct batch_entry entry);
struct history_point batch_point(const struct batch_entry *entry);

/* Adds the batch's points of one series. */
void batch_select(const struct history_batch *batch, const char *name, const char *unit,
                  struct history_points *points);
