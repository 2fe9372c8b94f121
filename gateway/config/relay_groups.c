#include "gateway/config/relay_groups.h"

#include "gateway/config/driver.h"
#include "proto/bytes.h"

struct relay_groups relay_groups_of(const struct config *config)
{
    struct relay_groups groups;
    for (uint32_t i = 0; i < MAX_DRIVERS; i++) {
        const struct driver_config *driver = config->drivers[i];
        groups.of_driver[i] = driver && driver->relay ? driver->relay->drivers[0]->number : i;
    }
    return groups;
}

void relay_groups_join(struct relay_groups *groups, uint32_t driver, uint32_t other)
{
    uint32_t kept = MIN(groups->of_driver[driver], groups->of_driver[other]);
    uint32_t merged = MAX(groups->of_driver[driver], groups->of_driver[other]);
    for (size_t i = 0; i < MAX_DRIVERS && kept != merged; i++)
        if (groups->of_driver[i] == merged)
            groups->of_driver[i] = kept;
}
