/* A CAN interface's controller, through libsocketcan. */
#pragma once

#include <net/if.h>
#include <stdint.h>

#include "adapters/can/netdev.h"

/* A number that is 0 is left as the interface has it. */
struct controller_wishes {
    char name[IFNAMSIZ];
    uint32_t bitrate, restart_ms;
};

/* Zero it before the first inspection; it carries over what the next one need not repeat. */
struct controller_report {
    struct netdev device;
    /* The rest only if it has a controller, as a virtual interface has not. */
    bool has_controller;
    int state; /* an enum can_state */
    uint32_t bitrate, restart_ms;
    uint16_t transmit_errors, receive_errors;
    bool counts_errors;
    bool as_wished;
    bool restarted, restart_refused; /* after bus-off */
};

/* Sets the interface up when it is new, restarts it after bus-off unless the kernel will, and
 * brings `report` up to date. It can block, and uses nothing of the loop's. */
void controller_inspect(const struct controller_wishes *wishes, struct controller_report *report);

bool controller_is_bus_off(const struct controller_report *report);

/* Error-passive: frames still pass, but the bus is in trouble. */
bool controller_is_failing(const struct controller_report *report);

const char *controller_state_name(const struct controller_report *report);
