/* Sets up a CAN interface's controller, reads its state, and restarts it after bus-off. */
#pragma once

#include <net/if.h>

#include "adapters/can/netlink.h"
#include "gateway/base/clock.h"

/* A number that is 0 is left as the interface has it. */
struct controller_wishes {
    char name[IFNAMSIZ];
    uint32_t bitrate, restart_ms;
};

/* Zero it before the first inspection; it carries over what the next one need not repeat. Each
 * error is an errno value, or 0. */
struct controller_report {
    struct can_device device; /* its index is 0 if there is no such interface */
    int read_error;           /* `device` is then from an earlier inspection */
    int setup_error;          /* the first refusal of a setting */
    int restart_error;        /* in the present bus-off */
    bool setup_tried, has_settings;
    bool restart_ms_unsupported; /* by its kernel driver, so the gateway keeps that delay */
    bool restarted;              /* by this inspection */
    bool left_down;              /* by a restart that failed half way */
    nanos bus_off_since;         /* or 0 */
};

/* Sets the interface up when it is new, restarts it after bus-off unless the kernel will, and
 * brings `report` up to date. It can block, and uses nothing of the loop's. */
void controller_inspect(const struct controller_wishes *wishes, struct controller_report *report);

bool controller_is_bus_off(const struct controller_report *report);

/* Error-passive: frames still pass, but the bus is in trouble. */
bool controller_is_failing(const struct controller_report *report);

const char *controller_state_name(const struct controller_report *report);
