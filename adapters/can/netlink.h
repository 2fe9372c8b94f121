/* Reads and sets a CAN interface through rtnetlink, as `ip link` does.
 *
 * Each call is one request, and returns 0 or an errno value: ENODEV if there is no such interface,
 * EPERM without CAP_NET_ADMIN. None waits for a reply, but the kernel may hold the calling thread
 * while it has its lock on interfaces, or talks to a USB adapter. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <linux/can/netlink.h>

struct can_device {
    unsigned index; /* differs each time that an interface of this name is made */
    bool is_can, up;
    /* A virtual interface has no controller, and so none of the rest. */
    bool has_controller, has_error_counters;
    uint32_t state; /* an enum can_state */
    uint32_t bitrate, restart_ms;
    struct can_berr_counter errors;
};

/* On failure `device` is zeroed. */
int netlink_get_device(const char *name, struct can_device *device);

int netlink_set_up(unsigned index, bool up);

/* These two need the interface to be down. */
int netlink_set_bitrate(unsigned index, uint32_t bitrate);
int netlink_set_restart_ms(unsigned index, uint32_t restart_ms);

/* Restarts a controller that is bus-off. Like netlink_set_restart_ms, it gives EOPNOTSUPP if the
 * interface's kernel driver has no way to restart. */
int netlink_restart(unsigned index);
