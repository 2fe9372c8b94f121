/* What the engine lends to the parts that measure and operate. Each has a header of its own. */
#pragma once

#include "gateway/engine/services/album.h"
#include "gateway/engine/services/observers.h"
#include "gateway/engine/services/pool.h"
#include "gateway/engine/services/supply.h"
#include "gateway/storage/image_saver.h"

struct measurement_counts {
    uint64_t acquisitions, failed_acquisitions, missed_blocks, repeated_steps;
};

struct services {
    struct loop *loop;
    struct config *config;    /* the present one */
    bool serve;               /* false for a single `acquire`, which measures only on request */
    bool paused[MAX_DRIVERS]; /* by a reload or the stop */
    struct relays *relays;
    struct channel_table *channels;
    struct switches *switches;
    struct supply *supply;
    struct pool *pool;
    struct album *album;
    struct image_saver *image_saver;
    struct observers *observers;
    struct measurement_counts *counts;
};
