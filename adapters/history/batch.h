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
    size_t bytes; /* in memory, about */
    atomic_uint references;
};

struct series_names *series_names_new(uint32_t span);
void series_names_set(struct series_names *names, uint32_t number, const char *name,
                      const char *unit);
struct series_names *series_names_of(const struct config *config);
bool series_names_equal(const struct series_names *a, const struct series_names *b);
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
    millis ends;     /* by the wall clock; no entry is later */
    millis duration; /* how long it was filled for, by the monotonic clock */
    /* Recording stopped or the clock stepped before it, so every channel has a gap there. */
    bool follows_break;
    bool saved; /* it came from the pending file */
    STAILQ_ENTRY(history_batch) link;
};

STAILQ_HEAD(batch_queue, history_batch);

/* What a queue may hold. The bytes are those of the names, which each reload may change. */
enum { QUEUE_MAX_ENTRIES = 500000, QUEUE_MAX_NAME_BYTES = 32 << 20 };

struct history_batch *batch_new(struct series_names *names);
void batch_free(struct history_batch *batch);
void batch_add(struct history_batch *batch, struct batch_entry entry);
struct history_point batch_point(const struct batch_entry *entry);

/* Takes the batch, and joins it to the last if both are small. A full queue drops its oldest
 * batches. Returns how many entries those had. */
size_t batches_push(struct batch_queue *queue, struct history_batch *batch);

/* Appends all of `from`, as they are. */
void batches_move(struct batch_queue *to, struct batch_queue *from);

/* Takes out the oldest; NULL if there is none. */
struct history_batch *batches_pop(struct batch_queue *queue);

size_t batches_entries(const struct batch_queue *queue);
void batches_clear(struct batch_queue *queue);

/* Adds to `copies` the batches from `first` on, with only the entries of one series. */
void batches_select(const struct history_batch *first, const char *name, const char *unit,
                    struct batch_queue *copies);

/* The pending file keeps a queue from one run to the next; docs/history.md has its format. Both
 * calls block, and return false and set errno on failure. EBADMSG means that it is damaged. */
bool batches_save(const struct batch_queue *queue, const char *path);
bool batches_load(struct batch_queue *queue, const char *path);
