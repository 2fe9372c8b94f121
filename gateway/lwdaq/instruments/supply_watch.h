/* Watches device power through the driver's own supply monitor, while a head heats or exposes and
 * so cannot be asked. Selecting the monitor sends nothing to the head. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

/* The time that the shortest look takes. */
#define SUPPLY_LOOK (SETTLING_TIME + ADC16_CONVERSION_NS)

/* Samples the +5 V supply for `time`, and selects the device again. */
void jobs_watch_supply(struct job_list *jobs, nanos time);
uint32_t supply_samples(nanos time);

/* Whether two such samples show the same supply; and whether all of a block's do. */
bool supply_is_same(int sample, int other);
bool supply_held(const struct block *samples);
