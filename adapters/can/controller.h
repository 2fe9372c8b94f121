/* Sets up a CAN interface's controller, restarts it after bus-off, and describes its state for the
 * log and the health line. */
#pragma once

#include <net/if.h>
#include <stddef.h>

#include "adapters/can/netlink.h"
#include "gateway/base/log.h"

/* A number that is 0 is left as the interface has it. */
struct controller_settings {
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
void controller_inspect(const struct controller_settings *settings,
                        struct controller_report *report);

enum interface_state {
    INTERFACE_UNKNOWN,
    INTERFACE_UP,
    INTERFACE_ABSENT,
    INTERFACE_NOT_CAN,
    INTERFACE_DOWN,
    INTERFACE_BUS_OFF,
    INTERFACE_RESTART_FAILED,
    INTERFACE_NO_SOCKET
};

struct interface_status {
    const char *name;
    enum interface_state state;
    struct controller_report report; /* may be a second older than `state` */
    bool stalled;                    /* the kernel takes no frames */

    const char *logged_text;
    struct throttle log;
};

enum interface_state interface_state_of(const struct controller_report *report);

bool interface_is_healthy(const struct interface_status *status);
void interface_append_health(const struct interface_status *status, char *text, size_t size);

/* Logs the state if it has changed. Call it at each change, and every second or so besides. */
void interface_log_change(struct interface_status *status);
