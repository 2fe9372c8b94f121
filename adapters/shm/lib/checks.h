/* The check words and sequence locks that the gateway and its readers share. */
#pragma once

#include <stdbool.h>
#include <string.h>

#include <lwgate/daqnet_layout.h>

#define LOAD(word) __atomic_load_n(&(word), __ATOMIC_ACQUIRE)
#define STORE(word, value) __atomic_store_n(&(word), value, __ATOMIC_RELEASE)

enum {
    SLOW_CHECKED_START = offsetof(struct daqnet_slow_record, status),
    SLOW_CHECKED_BYTES = offsetof(struct daqnet_slow_record, check) - SLOW_CHECKED_START,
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
