/* Device power under `power = cycle`. Such a driver has power while anything holds it: a cycle that
 * runs, or a request for one of its instruments. The relay does the switching, before the driver's
 * next step and again after a loss of the link. */
#pragma once

#include "gateway/engine/services/switches.h"

struct supply {
    struct relays *relays;
    struct switches *switches;
    /* The supply's own; zero them. */
    bool is_cycled[MAX_DRIVERS];
    uint32_t holders[MAX_DRIVERS];
    bool closed;
};

/* Call it once the relays have `config`. Unless `at_once`, power is left alone until it is held. */
void supply_configure(struct supply *supply, const struct config *config, bool at_once);

/* They take any driver, and only count where its power is not cycled. */
void supply_hold(struct supply *supply, uint16_t driver);
void supply_release(struct supply *supply, uint16_t driver);

/* Switches off for good, whoever holds it. */
void supply_close(struct supply *supply);
