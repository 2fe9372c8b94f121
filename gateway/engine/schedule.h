/* When periodic work is next due. These are pure functions of the time that they are given. */
#pragma once

#include "gateway/base/clock.h"
#include "gateway/channels/channel.h"
#include "gateway/lwdaq/instruments/fast_block.h"

struct schedule {
    nanos due;
    nanos rest_until; /* after failures in a row */
    unsigned failures;
    uint32_t seed; /* different in each, so that their rests differ */
};

nanos schedule_next(const struct schedule *schedule, nanos period, nanos now);

/* A measurement begins. The period keeps its phase, unless a whole one was missed; and one that
 * was requested before its time does not move it. */
void schedule_begin(struct schedule *schedule, nanos period, nanos now);

/* Makes the next one due at once, without losing its place among those that are due already. */
void schedule_make_due(struct schedule *schedule, nanos now);

/* A measurement has ended, in one of three ways. */

void schedule_completed(struct schedule *schedule);

/* It gave no readings. It is tried until it does; but an instrument that breaks the link every
 * time must leave the others room, so it then rests between its tries. */
void schedule_failed(struct schedule *schedule, nanos now);

/* The driver spoilt it. It is tried twice more, and then left to its period. */
void schedule_bad_data(struct schedule *schedule, nanos now);

/* When a fast channel's bursts are due, and which block each belongs to. Blocks follow the wall
 * clock. A step of that clock costs one block, since each burst is placed anew. These are pure
 * functions of the time that they are given. */

struct burst_schedule {
    int64_t slot; /* of the next block, or of the one being measured */
    nanos due;    /* for its requests to go out */
};

/* Moves on to the next block that can still be had. Returns how many that skips. `offset` is that
 * of the burst in its block. */
uint32_t bursts_plan(struct burst_schedule *bursts, nanos offset, struct timestamp now);

bool bursts_too_late(const struct burst_schedule *bursts, nanos now);

/* Gives a measured block its slot and its start, which was noted at `stamp`. False if a relay held
 * it up, so that it has measured some other block's time. */
bool bursts_date(const struct burst_schedule *bursts, struct fast_block *block, nanos offset,
                 nanos stamp, struct timestamp now);
