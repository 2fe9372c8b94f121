/* The engine's counters, of which each part is lent its own. */
#pragma once

#include "gateway/engine/operating/callers.h"

struct engine_counts {
    struct measurement_counts measurements;
    struct operation_counts operations;
    uint64_t stale_readings, reloads, refused_reloads, state_write_failures;
};

extern const struct counter engine_counters[];
