#include "gateway/engine/schedule.h"

#include <stdlib.h>

#include "gateway/config/instrument.h"
#include "gateway/lwdaq/jobs/jobs.h"
#include "proto/bytes.h"

#define MIN_REST (1500 * MILLISECOND)
#define REST_SPREAD (500 * MILLISECOND)
enum { QUICK_TRIES = 3 };

nanos schedule_next(const struct schedule *schedule, nanos period, nanos now)
{
    return MAX(period ? schedule->due : now, schedule->rest_until);
}

void schedule_begin(struct schedule *schedule, nanos period, nanos now)
{
    if (period == NEVER || schedule->due > now)
        return;
    schedule->due = schedule->due + period > now ? schedule->due + period : now + period;
}

void schedule_make_due(struct schedule *schedule, nanos now)
{
    schedule->due = MIN(schedule->due, now);
}

void schedule_completed(struct schedule *schedule)
{
    schedule->failures = 0;
}

/* Returns whether it has had its quick tries. */
static bool count_failure(struct schedule *schedule)
{
    schedule->failures = MIN(schedule->failures + 1, (unsigned)QUICK_TRIES);
    return schedule->failures == QUICK_TRIES;
}

/* A step that follows a bad one on the wire breaks with it. After equal rests it would follow that
 * one again, for ever. */
static nanos draw_rest(struct schedule *schedule)
{
    schedule->seed = (schedule->seed + 1) * 2654435761u;
    return MIN_REST + REST_SPREAD * (schedule->seed >> 24) / 256;
}

void schedule_failed(struct schedule *schedule, nanos now)
{
    schedule_make_due(schedule, now);
    schedule->rest_until = count_failure(schedule) ? now + draw_rest(schedule) : 0;
}

void schedule_bad_data(struct schedule *schedule, nanos now)
{
    if (!count_failure(schedule))
        schedule_make_due(schedule, now);
}

/* A burst's requests go out this early, and it may start this late. */
#define LEAD SETTLING_TIME
#define TOLERANCE (BLOCK_TIME / 4)
/* A longer gap is a start, a stop or a step of the clock. */
enum { MAX_COUNTED_GAP = 60 * BLOCKS_PER_SECOND };

uint32_t bursts_plan(struct burst_schedule *bursts, nanos offset, struct timestamp now)
{
    int64_t slot = (now.unix_time - offset - TOLERANCE / 2) / BLOCK_TIME + 1;
    int64_t skipped = slot - bursts->slot - 1;
    bursts->slot = slot == bursts->slot ? slot + 1 : slot;
    bursts->due = now.monotonic + (bursts->slot * BLOCK_TIME + offset - now.unix_time) - LEAD;
    return skipped > 0 && skipped < MAX_COUNTED_GAP ? (uint32_t)skipped : 0;
}

bool bursts_too_late(const struct burst_schedule *bursts, nanos now)
{
    return now > bursts->due + LEAD + TOLERANCE;
}

bool bursts_date(const struct burst_schedule *bursts, struct fast_block *block, nanos offset,
                 nanos stamp, struct timestamp now)
{
    /* A busy loop notices the start late, so also work out the latest that it can have been. */
    nanos latest = MAX(now.monotonic - block->period * (block->count - 1), bursts->due);
    block->slot = bursts->slot;
    block->unix_start = now.unix_time - (now.monotonic - MIN(stamp, latest));
    return llabs(block->unix_start - block->slot * BLOCK_TIME - offset) < BLOCK_TIME / 2;
}
