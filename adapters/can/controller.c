#include "adapters/can/controller.h"

#include <libsocketcan.h>

#include "proto/bytes.h"

/* libsocketcan writes each failure to stderr itself, so no call that failed is made again for the
 * same interface. Its errno cannot be trusted, so success is judged by reading back. */

static bool bitrate_differs(const struct controller_wishes *wishes,
                            const struct controller_report *report)
{
    uint32_t error = MAX(wishes->bitrate, report->bitrate) - MIN(wishes->bitrate, report->bitrate);
    return wishes->bitrate && error > wishes->bitrate / 100; /* the kernel takes the nearest */
}

static bool restart_differs(const struct controller_wishes *wishes,
                            const struct controller_report *report)
{
    return wishes->restart_ms && wishes->restart_ms != report->restart_ms;
}

static void read_controller(const struct controller_wishes *wishes,
                            struct controller_report *report)
{
    struct can_bittiming timing;
    struct can_berr_counter errors = {0};
    report->has_controller = can_get_state(wishes->name, &report->state) == 0;
    if (!report->has_controller)
        return;
    can_get_restart_ms(wishes->name, &report->restart_ms);
    /* A controller that is down may have neither bit timing nor error counters. */
    if (report->device.up && can_get_bittiming(wishes->name, &timing) == 0)
        report->bitrate = timing.bitrate;
    if (report->device.up && report->counts_errors)
        report->counts_errors = can_get_berr_counter(wishes->name, &errors) == 0;
    report->transmit_errors = errors.txerr;
    report->receive_errors = errors.rxerr;
    report->as_wished = !bitrate_differs(wishes, report) && !restart_differs(wishes, report);
}

/* One that already has our settings is left running, since other programs may be using it. */
static void set_up(const struct controller_wishes *wishes, struct controller_report *report)
{
    if ((!wishes->bitrate && !wishes->restart_ms) || (report->as_wished && report->device.up))
        return;
    if (report->device.up && can_do_stop(wishes->name) != 0)
        return;
    if (bitrate_differs(wishes, report))
        can_set_bitrate(wishes->name, wishes->bitrate);
    if (restart_differs(wishes, report))
        can_set_restart_ms(wishes->name, wishes->restart_ms);
    can_do_start(wishes->name);
    report->device = netdev_find(wishes->name);
    read_controller(wishes, report);
}

void controller_inspect(const struct controller_wishes *wishes, struct controller_report *report)
{
    struct netdev device = netdev_find(wishes->name);
    bool is_new = device.index != report->device.index;
    if (is_new)
        *report = (struct controller_report){.has_controller = device.is_can && !device.is_virtual,
                                             .counts_errors = true};
    report->device = device;
    report->restarted = false;
    if (report->has_controller)
        read_controller(wishes, report);
    if (report->has_controller && is_new)
        set_up(wishes, report);

    if (!controller_is_bus_off(report)) {
        report->restart_refused = false;
    } else if (report->restart_ms == 0 && !report->restart_refused) {
        report->restarted = can_do_restart(wishes->name) == 0;
        report->restart_refused = !report->restarted;
    }
}

bool controller_is_bus_off(const struct controller_report *report)
{
    return report->has_controller && report->device.up && report->state == CAN_STATE_BUS_OFF;
}

bool controller_is_failing(const struct controller_report *report)
{
    return report->has_controller && report->state == CAN_STATE_ERROR_PASSIVE;
}

const char *controller_state_name(const struct controller_report *report)
{
    static const char *const names[] = {"error-active", "error-warning", "error-passive",
                                        "bus-off",      "stopped",       "sleeping"};
    return (unsigned)report->state < ARRAY_LEN(names) ? names[report->state] : "unknown";
}
