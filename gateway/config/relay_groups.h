/* Sorts relays into groups, such as those that light each other's cameras. */
#pragma once

#include "gateway/config/config.h"

struct relay_groups {
    uint32_t of_driver[MAX_DRIVERS]; /* its group, named by the lowest first driver in that */
};

/* Each relay by itself. */
struct relay_groups relay_groups_of(const struct config *config);

/* Makes one group of those of two drivers. */
void relay_groups_join(struct relay_groups *groups, uint32_t driver, uint32_t other);
