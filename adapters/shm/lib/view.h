/* The check words and sequence locks of a segment, which the gateway and its readers share, and a
 * reader's view of the segment. */
#pragma once

#include <lwgate/daqnet_layout.h>
#include <math.h>
#include <stdbool.h>
#include <string.h>

#define LOAD(word) __atomic_load_n(&(word), __ATOMIC_ACQUIRE)
#define STORE(word, value) __atomic_store_n(&(word), value, __ATOMIC_RELEASE)

enum {
    SLOW_CHECKED_START = offsetof(struct daqnet_slow_record, status),
    FAST_CHECKED_START = offsetof(struct daqnet_fast_record, slot),
    FAST_STATUS_OFFSET = offsetof(struct daqnet_fast_record, status),
};

/* Makes a check word differ with the place and the run, and never be right for zeroed memory. */
static inline uint32_t check_seed(uint32_t run, size_t offset)
{
    return (run + (uint32_t)offset) * 0x9E3779B1u | 1;
}

/* The sum of (2 i + 1) * word i, where the first word has the index `first`. */
static inline uint32_t weighted_sum(const void *bytes, size_t size, uint32_t first)
{
    uint32_t sum = 0;
#pragma GCC unroll 8
    for (uint32_t i = 0; i < size / 4; i++) {
        uint32_t word;
        memcpy(&word, (const char *)bytes + 4 * i, 4);
        sum += (2 * (first + i) + 1) * word;
    }
    return sum;
}

/* For a structure at `offset` whose last word is its check. */
#define CHECK_OF(object, run, offset) \
    (check_seed(run, offset) + weighted_sum(object, sizeof *(object)-4, 0))

static inline uint32_t definition_check(const struct daqnet_definition *definition,
                                        const char units[32], uint32_t run, size_t offset)
{
    return CHECK_OF(definition, run, offset) + weighted_sum(units, 32, 0);
}

/* Samples take whole words; an odd number is followed by one more DAQNET_NO_SAMPLE. */
static inline uint32_t sample_bytes(uint32_t rate)
{
    return (rate / DAQNET_BLOCKS_PER_SECOND + 1) / 2 * 4;
}

/* A faster weighted_sum for many words: it uses four running sums in place of the products. */
static inline uint32_t long_weighted_sum(const void *bytes, size_t size, uint32_t first)
{
    typedef uint32_t lanes __attribute__((vector_size(16)));
    lanes sums = {0}, sums_of_sums = {0};
    uint32_t rows = (uint32_t)(size / sizeof(lanes));
#pragma GCC unroll 4
    for (uint32_t row = 0; row < rows; row++) {
        lanes words;
        memcpy(&words, (const char *)bytes + row * sizeof words, sizeof words);
        sums += words;
        sums_of_sums += sums;
    }
    uint32_t sum = weighted_sum((const char *)bytes + rows * sizeof(lanes), size % sizeof(lanes),
                                first + 4 * rows);
    for (uint32_t lane = 0; lane < 4; lane++)
        sum += (2 * (first + 4 * rows + lane) + 1) * sums[lane] - 8 * sums_of_sums[lane];
    return sum;
}

static inline uint32_t fast_check(const struct daqnet_fast_record *record, const int16_t *samples,
                                  uint32_t rate, uint32_t run, size_t offset)
{
    size_t head = sizeof *record - FAST_CHECKED_START;
    return check_seed(run, offset) +
           weighted_sum((const char *)record + FAST_CHECKED_START, head, 0) +
           long_weighted_sum(samples, sample_bytes(rate), (uint32_t)head / 4);
}

static inline void fill_with_no_sample(int16_t *samples, size_t from, size_t to)
{
    for (size_t i = from; i < to; i++)
        samples[i] = DAQNET_NO_SAMPLE;
}

static inline size_t mailbox_offset(unsigned number)
{
    return offsetof(struct daqnet_commands, mailboxes) + number * sizeof(struct daqnet_mailbox);
}

static inline size_t answer_offset(unsigned number)
{
    return mailbox_offset(number) + offsetof(struct daqnet_mailbox, answer);
}

static inline struct daqnet_command_label command_label(uint32_t run)
{
    return (struct daqnet_command_label){DAQNET_COMMAND_MAGIC, DAQNET_VERSION,
                                         sizeof(struct daqnet_commands), run};
}

static inline bool commands_are_of_run(const struct daqnet_commands *commands, uint32_t run)
{
    struct daqnet_command_label label = command_label(run);
    return memcmp(&commands->label, &label, sizeof label) == 0;
}

/* Checked copies out of a segment's bytes, which may be anything and may change at any moment.
 * Each call returns an enum daqnet_result, and none waits. */

enum { STALE_STATUS = 0x30 | DAQNET_STALE };
enum { VIEW_BEING_WRITTEN = 1 }; /* one more result: try again */

struct daqnet_view {
    const struct daqnet_header *header;
    size_t size;
    struct daqnet_map map; /* a copy whose areas are known to lie within `size` */
};

/* False unless the bytes start with a valid header of our version. */
bool daqnet_view_init(struct daqnet_view *view, const void *bytes, size_t size);

int daqnet_view_channel(const struct daqnet_view *view, uint32_t index,
                        struct daqnet_channel *channel);

/* `block` is a value of pulse.blocks. On failure `out` holds nothing of use. */
int daqnet_view_block(const struct daqnet_view *view, const struct daqnet_channel *channel,
                      uint32_t block, struct daqnet_block *out);

int daqnet_view_state(const struct daqnet_view *view, struct daqnet_state *state);

static inline const void *view_at(const struct daqnet_view *view, size_t offset)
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
    /* By then the gateway has marked it, or the heartbeat has stopped. So an expiry further back is
     * a damaged word. */
    enum { MAX_UNMARKED_MS = 2 * DAQNET_HEARTBEAT_LIFE * 1000 / 16 };
    uint32_t when = expiry & ~(uint32_t)DAQNET_HOLD_LAST;
    if (!when || now_ms - when > MAX_UNMARKED_MS)
        return;
    reading->status = STALE_STATUS;
    if (!(expiry & DAQNET_HOLD_LAST))
        reading->value = NAN;
}

/* Inline, since its cost is the cost of a read. On failure `out` holds nothing of use. */
static inline int view_reading(const struct daqnet_view *view, uint32_t number, uint32_t now_ms,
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
