#include "gateway/engine/services/supply.h"

static void switch_power(struct supply *supply, uint16_t driver, enum cycled_power wanted)
{
    struct driver_switches *switches = &supply->switches->drivers[driver];
    if (switches->cycled == wanted)
        return;
    switches->cycled = wanted;
    if (wanted != CYCLED_NOT)
        relays_switches_changed(supply->relays, driver);
}

static void follow_holders(struct supply *supply, uint16_t driver)
{
    switch_power(supply, driver,
                 !supply->is_cycled[driver]                   ? CYCLED_NOT
                 : supply->holders[driver] && !supply->closed ? CYCLED_ON
                                                              : CYCLED_OFF);
}

void supply_configure(struct supply *supply, const struct config *config, bool at_once)
{
    for (uint16_t i = 0; i < (uint16_t)MAX_DRIVERS; i++) {
        supply->is_cycled[i] = config->drivers[i] && config->drivers[i]->power_is_cycled;
        if (at_once)
            follow_holders(supply, i);
    }
}

void supply_hold(struct supply *supply, uint16_t driver)
{
    if (supply->holders[driver]++ == 0)
        follow_holders(supply, driver);
}

void supply_release(struct supply *supply, uint16_t driver)
{
    if (--supply->holders[driver] == 0)
        follow_holders(supply, driver);
}

void supply_close(struct supply *supply)
{
    supply->closed = true;
    for (uint16_t i = 0; i < (uint16_t)MAX_DRIVERS; i++)
        if (supply->holders[i])
            follow_holders(supply, i);
}
