/* The simulated hardware of a configuration, with the stand-ins of a rehearsal. */
#pragma once

#include "gateway/loader/loader.h"

/* It comes last, so that all else in a rehearsal is worked out as for the real run. */
void load_simulation(struct loader *loader);
