/* The latest block of each fast channel. The engine only announces them. */
#pragma once

#include "gateway/engine/engine.h"

struct blocks;

struct blocks *blocks_new(const struct config *config);
void blocks_free(struct blocks *blocks);

/* Frees `old`, and keeps its blocks of the instruments that did not change. */
struct blocks *blocks_carry_over(struct blocks *old, const struct config *config);

void blocks_store(struct blocks *blocks, const struct instrument_config *instrument,
                  const struct fast_block *block);

/* Its count is 0 until one has been measured. */
const struct fast_block *blocks_latest(const struct blocks *blocks,
                                       const struct instrument_config *instrument);
