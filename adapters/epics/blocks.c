#include "adapters/epics/blocks.h"

#include <stdlib.h>

struct blocks {
    uint32_t count;
    struct {
        uint64_t fingerprint; /* of its instrument */
        struct fast_block block;
    } latest[]; /* by fast_index */
};

struct blocks *blocks_new(const struct config *config)
{
    struct blocks *blocks =
        xcalloc(1, sizeof *blocks + config->fast_count * sizeof blocks->latest[0]);
    blocks->count = config->fast_count;
    for (uint32_t i = 0; i < blocks->count; i++)
        blocks->latest[i].fingerprint = config->fast[i]->fingerprint;
    return blocks;
}

void blocks_free(struct blocks *blocks)
{
    free(blocks);
}

struct blocks *blocks_carry_over(struct blocks *old, const struct config *config)
{
    struct blocks *blocks = blocks_new(config);
    for (uint32_t i = 0; i < blocks->count; i++)
        for (uint32_t j = 0; j < old->count; j++)
            if (blocks->latest[i].fingerprint == old->latest[j].fingerprint)
                blocks->latest[i] = old->latest[j];
    blocks_free(old);
    return blocks;
}

void blocks_store(struct blocks *blocks, const struct instrument_config *instrument,
                  const struct fast_block *block)
{
    blocks->latest[instrument->fast_index].block = *block;
}

const struct fast_block *blocks_latest(const struct blocks *blocks,
                                       const struct instrument_config *instrument)
{
    return &blocks->latest[instrument->fast_index].block;
}
