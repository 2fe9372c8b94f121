/* Decides when each block is written. Bursts arrive a little after their slot, each driver's in its
 * own time, so a block waits for all of them, but only for so long. No clock and no I/O. */
#pragma once

#include "gateway/lwdaq/instruments/fast_block.h"

#define BURST_GRACE (55 * MILLISECOND)

struct block_schedule {
    uint32_t channels;
    int64_t next_slot;            /* the first that has not been written */
    struct fast_block *bursts[2]; /* for even and odd slots, by channel */
    nanos clock_offset;           /* Unix minus monotonic, to notice a step of the wall clock */
};

struct due_block {
    int64_t slot;
    uint32_t skipped; /* slots before it that went by while the gateway was held up */
    const struct fast_block *bursts;
};

void block_schedule_init(struct block_schedule *schedule, uint32_t channels, nanos now,
                         nanos unix_now);
void block_schedule_free(struct block_schedule *schedule);

/* Keeps a burst until its block is due. False if it is too late, or too early. */
bool block_schedule_add(struct block_schedule *schedule, uint32_t channel,
                        const struct fast_block *burst);

/* Gives the next block if it is due. Its bursts are valid until the next call. */
bool block_schedule_take(struct block_schedule *schedule, nanos now, nanos unix_now,
                         struct due_block *due);

/* The Unix time at which the next block is due, unless more bursts arrive. */
nanos block_schedule_deadline(const struct block_schedule *schedule);
