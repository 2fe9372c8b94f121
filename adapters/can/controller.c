#include "adapters/can/controller.h"

#include <errno.h>

#include "proto/bytes.h"

static bool bitrate_differs(const struct controller_wishes *wishes,
                            const struct controller_report *report)
{
    uint32_t actual = report->device.bitrate;
    uint32_t error = MAX(wishes->bitrate, actual) - MIN(wishes->bitrate, actual);
    return wishes->bitrate && error > wishes->bitrate / 100; /* the kernel takes the nearest */
}

static bool restart_differs(const struct controller_wishes *wishes,
                            const struct controller_report *report)
{
    return wishes->restart_ms && wishes->restart_ms != report->device.restart_ms &&
           !report->restart_ms_unsupported;
}

static bool has_settings(const struct controller_wishes *wishes,
                         const struct controller_report *report)
{
    return !bitrate_differs(wishes, report) && !restart_differs(wishes, report);
}

/* False if the kernel could not say. An interface that is new, or gone, gets a fresh report. */
static bool read_device(const struct controller_wishes *wishes, struct controller_report *report)
{
    struct can_device device;
    int error = netlink_get_device(wishes->name, &device);
    report->read_error = error == ENODEV ? 0 : error;
    if (report->read_error)
        return false;
    if (device.index != report->device.index)
        *report = (struct controller_report){0};
    report->device = device;
    report->has_settings = has_settings(wishes, report);
    return true;
}

static int set_restart_ms(const struct controller_wishes *wishes, struct controller_report *report)
{
    if (!restart_differs(wishes, report))
        return 0;
    int error = netlink_set_restart_ms(report->device.index, wishes->restart_ms);
    report->restart_ms_unsupported = error == EOPNOTSUPP;
    return report->restart_ms_unsupported ? 0 : error;
}

/* Returns the first error. A setting that is refused does not hold back the others. */
static int set_up(const struct controller_wishes *wishes, struct controller_report *report)
{
    unsigned index = report->device.index;
    if (report->device.up) {
        /* One that has all the settings it can have is left running, since other programs may be
         * using it. The kernel tells "unsupported" from "busy" even while it is up. */
        set_restart_ms(wishes, report);
        if (has_settings(wishes, report))
            return 0;
        int error = netlink_set_up(index, false);
        if (error)
            return error;
    }
    int bitrate = bitrate_differs(wishes, report) ? netlink_set_bitrate(index, wishes->bitrate) : 0;
    int restart_ms = set_restart_ms(wishes, report);
    int up = netlink_set_up(index, true);
    return bitrate ? bitrate : restart_ms ? restart_ms : up;
}

/* Where the kernel driver has no restart, taking the interface down and up resets the controller.
 */
static int restart(struct controller_report *report)
{
    unsigned index = report->device.index;
    int error = netlink_restart(index);
    if (error != EOPNOTSUPP)
        return error;
    error = netlink_set_up(index, false);
    if (error)
        return error;
    error = netlink_set_up(index, true);
    report->left_down = error != 0;
    return error;
}

static void recover_from_bus_off(const struct controller_wishes *wishes,
                                 struct controller_report *report)
{
    if (!controller_is_bus_off(report)) {
        report->restart_error = 0;
        report->bus_off_since = 0;
        return;
    }
    if (!report->bus_off_since)
        report->bus_off_since = clock_now();
    nanos delay = report->restart_ms_unsupported ? wishes->restart_ms * MILLISECOND : 0;
    if (report->device.restart_ms || report->restart_error ||
        clock_now() < report->bus_off_since + delay)
        return;
    report->restart_error = restart(report);
    report->restarted = !report->restart_error;
    report->bus_off_since = 0;
}

void controller_inspect(const struct controller_wishes *wishes, struct controller_report *report)
{
    report->restarted = false;
    if (report->left_down)
        report->left_down = netlink_set_up(report->device.index, true) != 0;
    if (!read_device(wishes, report) || !report->device.has_controller)
        return;
    if (!report->setup_tried && (wishes->bitrate || wishes->restart_ms)) {
        report->setup_tried = true;
        report->setup_error = set_up(wishes, report);
        if (!read_device(wishes, report))
            return;
    }
    recover_from_bus_off(wishes, report);
}

bool controller_is_bus_off(const struct controller_report *report)
{
    const struct can_device *device = &report->device;
    return device->has_controller && device->up && device->state == CAN_STATE_BUS_OFF;
}

bool controller_is_failing(const struct controller_report *report)
{
    return report->device.has_controller && report->device.state == CAN_STATE_ERROR_PASSIVE;
}

const char *controller_state_name(const struct controller_report *report)
{
    static const char *const names[] = {"error-active", "error-warning", "error-passive",
                                        "bus-off",      "stopped",       "sleeping"};
    return report->device.state < ARRAY_LEN(names) ? names[report->device.state] : "unknown";
}
