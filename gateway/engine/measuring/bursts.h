/* When a fast channel's bursts are due, and which block each belongs to. Blocks follow the wall
 * clock. A step of that clock costs one block, since each burst is placed anew. These are pure
 * functions of the time that they are given. */
#pragma once

#include "gateway/channels/channel.h"
#include "gateway/lwdaq/instruments/products.h"

struct bursts {
    int64_t slot; /* of the next block, or of the one being measured */
    nanos due;    /* for its requests to go out */
};

/* Moves on to the next block that can still be had. Returns how many that skips. `offset` is that
 * of the burst in its block. */
uint32_t bursts_plan(struct bursts *bursts, nanos offset, struct moment now);

bool bursts_too_late(const struct bursts *bursts, nanos now);

/* Gives a measured block its slot and its start, which was noted at `stamp`. False if a relay held
 * it up, so that it has measured some other block's time. */
bool bursts_date(const struct bursts *bursts, struct fast_block *block, nanos offset, nanos stamp,
                 struct moment now);
