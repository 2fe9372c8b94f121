/* Tells which simulated hardware a reload leaves as it is. */
#pragma once

#include "gateway/lwdaq/simulator/setup.h"

/* Fills `simulation->fingerprints`. `devices` has the simulated ones by name. */
void simulation_fingerprint(struct simulation_config *simulation, const struct config *config,
                            struct section *sections, const struct name_index *devices);
