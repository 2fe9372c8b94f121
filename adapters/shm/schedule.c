#include "adapters/shm/schedule.h"

#include <stdlib.h>

#include "gateway/base/alloc.h"
#include "gateway/config/instrument.h"

static void restart(struct block_schedule *schedule, nanos unix_now)
{
    schedule->next_slot = unix_now / BLOCK_TIME;
    for (uint32_t i = 0; i < schedule->channels; i++)
        schedule->bursts[0][i].slot = schedule->bursts[1][i].slot = -1;
}

void block_schedule_init(struct block_schedule *schedule, uint32_t channels, nanos now,
                         nanos unix_now)
{
    *schedule = (struct block_schedule){.channels = channels, .clock_offset = unix_now - now};
    for (int i = 0; i < 2; i++)
        schedule->bursts[i] = xcalloc(channels + 1, sizeof(struct fast_block));
    restart(schedule, unix_now);
}

void block_schedule_free(struct block_schedule *schedule)
{
    free(schedule->bursts[0]);
    free(schedule->bursts[1]);
    *schedule = (struct block_schedule){0};
}

bool block_schedule_add(struct block_schedule *schedule, uint32_t channel,
                        const struct fast_block *burst)
{
    if (channel >= schedule->channels || burst->slot < schedule->next_slot ||
        burst->slot > schedule->next_slot + 1)
        return false;
    schedule->bursts[burst->slot & 1][channel] = *burst;
    return true;
}

nanos block_schedule_deadline(const struct block_schedule *schedule)
{
    int64_t slot = schedule->next_slot;
    nanos end = (slot + 1) * BLOCK_TIME;
    for (uint32_t i = 0; i < schedule->channels; i++)
        if (schedule->bursts[slot & 1][i].slot != slot)
            return end + BURST_GRACE;
    return end;
}

bool block_schedule_take(struct block_schedule *schedule, nanos now, nanos unix_now,
                         struct due_block *due)
{
    /* When the wall clock is set, slots get other numbers, but none has been missed. */
    if (llabs(unix_now - now - schedule->clock_offset) > BLOCK_TIME)
        restart(schedule, unix_now);
    schedule->clock_offset = unix_now - now;
    if (unix_now < block_schedule_deadline(schedule))
        return false;
    /* Only the last two of several overdue blocks could be read, so write no others. */
    int64_t skipped = unix_now / BLOCK_TIME - 2 - schedule->next_slot;
    due->skipped = skipped > 0 ? (uint32_t)skipped : 0;
    due->slot = schedule->next_slot + due->skipped;
    due->bursts = schedule->bursts[due->slot & 1];
    schedule->next_slot = due->slot + 1;
    return true;
}
