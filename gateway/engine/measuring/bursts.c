#include "gateway/engine/measuring/bursts.h"

#include <stdlib.h>

#include "gateway/lwdaq/jobs/jobs.h"
#include "proto/bytes.h"

/* A burst's requests go out this early, and it may start this late. */
#define LEAD SETTLING_TIME
#define TOLERANCE (BLOCK_TIME / 4)
/* A longer gap is a start, a stop or a step of the clock. */
enum { MAX_COUNTED_GAP = 60 * BLOCKS_PER_SECOND };

uint32_t bursts_plan(struct bursts *bursts, nanos offset, struct moment now)
{
    int64_t slot = (now.unix_time - offset - TOLERANCE / 2) / BLOCK_TIME + 1;
    int64_t skipped = slot - bursts->slot - 1;
    bursts->slot = slot == bursts->slot ? slot + 1 : slot;
    bursts->due = now.monotonic + (bursts->slot * BLOCK_TIME + offset - now.unix_time) - LEAD;
    return skipped > 0 && skipped < MAX_COUNTED_GAP ? (uint32_t)skipped : 0;
}

bool bursts_too_late(const struct bursts *bursts, nanos now)
{
    return now > bursts->due + LEAD + TOLERANCE;
}

bool bursts_date(const struct bursts *bursts, struct fast_block *block, nanos offset, nanos stamp,
                 struct moment now)
{
    /* A busy loop notices the start late, so also work out the latest that it can have been. */
    nanos latest = MAX(now.monotonic - block->period * (block->count - 1), bursts->due);
    block->slot = bursts->slot;
    block->unix_start = now.unix_time - (now.monotonic - MIN(stamp, latest));
    return llabs(block->unix_start - block->slot * BLOCK_TIME - offset) < BLOCK_TIME / 2;
}
