#include "adapters/can/controller.h"

#include <errno.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

static bool bitrate_differs(const struct controller_settings *settings,
                            const struct controller_report *report)
{
    uint32_t actual = report->device.bitrate;
    uint32_t error = MAX(settings->bitrate, actual) - MIN(settings->bitrate, actual);
    return settings->bitrate && error > settings->bitrate / 100; /* the kernel takes the nearest */
}

static bool restart_differs(const struct controller_settings *settings,
                            const struct controller_report *report)
{
    return settings->restart_ms && settings->restart_ms != report->device.restart_ms &&
           !report->restart_ms_unsupported;
}

static bool has_settings(const struct controller_settings *settings,
                         const struct controller_report *report)
{
    return !bitrate_differs(settings, report) && !restart_differs(settings, report);
}

/* False if the kernel could not say. An interface that is new, or gone, gets a fresh report. */
static bool read_device(const struct controller_settings *settings,
                        struct controller_report *report)
{
    struct can_device device;
    int error = netlink_get_device(settings->name, &device);
    report->read_error = error == ENODEV ? 0 : error;
    if (report->read_error)
        return false;
    if (device.index != report->device.index)
        *report = (struct controller_report){0};
    report->device = device;
    report->has_settings = has_settings(settings, report);
    return true;
}

static int set_restart_ms(const struct controller_settings *settings,
                          struct controller_report *report)
{
    if (!restart_differs(settings, report))
        return 0;
    int error = netlink_set_restart_ms(report->device.index, settings->restart_ms);
    report->restart_ms_unsupported = error == EOPNOTSUPP;
    return report->restart_ms_unsupported ? 0 : error;
}

/* Returns the first error. A setting that is refused does not hold back the others. */
static int set_up(const struct controller_settings *settings, struct controller_report *report)
{
    unsigned index = report->device.index;
    if (report->device.up) {
        /* One that has all the settings it can have is left running, since other programs may be
         * using it. The kernel tells "unsupported" from "busy" even while it is up. */
        set_restart_ms(settings, report);
        if (has_settings(settings, report))
            return 0;
        int error = netlink_set_up(index, false);
        if (error)
            return error;
    }
    int bitrate =
        bitrate_differs(settings, report) ? netlink_set_bitrate(index, settings->bitrate) : 0;
    int restart_ms = set_restart_ms(settings, report);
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

static bool is_bus_off(const struct controller_report *report)
{
    const struct can_device *device = &report->device;
    return device->has_controller && device->up && device->state == CAN_STATE_BUS_OFF;
}

static void recover_from_bus_off(const struct controller_settings *settings,
                                 struct controller_report *report)
{
    if (!is_bus_off(report)) {
        report->restart_error = 0;
        report->bus_off_since = 0;
        return;
    }
    if (!report->bus_off_since)
        report->bus_off_since = clock_now();
    nanos delay = report->restart_ms_unsupported ? settings->restart_ms * MILLISECOND : 0;
    if (report->device.restart_ms || report->restart_error ||
        clock_now() < report->bus_off_since + delay)
        return;
    report->restart_error = restart(report);
    report->restarted = !report->restart_error;
    report->bus_off_since = 0;
}

void controller_inspect(const struct controller_settings *settings,
                        struct controller_report *report)
{
    report->restarted = false;
    if (report->left_down)
        report->left_down = netlink_set_up(report->device.index, true) != 0;
    if (!read_device(settings, report) || !report->device.has_controller)
        return;
    if (!report->setup_tried && (settings->bitrate || settings->restart_ms)) {
        report->setup_tried = true;
        report->setup_error = set_up(settings, report);
        if (!read_device(settings, report))
            return;
    }
    recover_from_bus_off(settings, report);
}

/* The state in words */

/* A faulty bus with a short restart_ms changes many times a second, which must not fill the log. */
#define LOG_SPACING (60 * SECOND)
enum { LOG_BURST = 11 };

static const char *const state_texts[] = {
    [INTERFACE_UNKNOWN] = "cannot be inspected; allow AF_NETLINK, and see the kernel's log",
    [INTERFACE_UP] = "is up",
    [INTERFACE_ABSENT] = "does not exist; waiting for it",
    [INTERFACE_NOT_CAN] = "is not a CAN interface; name another",
    [INTERFACE_DOWN] = "is down; bring it up with `ip link`, or give `bitrate` and CAP_NET_ADMIN",
    [INTERFACE_BUS_OFF] = "is bus-off; check the wiring, termination and bit rate",
    [INTERFACE_RESTART_FAILED] =
        "is bus-off and cannot be restarted; set restart-ms, or grant CAP_NET_ADMIN",
    [INTERFACE_NO_SOCKET] = "gives no raw socket; load the module can-raw, and allow AF_CAN",
};

enum interface_state interface_state_of(const struct controller_report *report)
{
    if (!report->device.index)
        return INTERFACE_ABSENT;
    if (!report->device.is_can)
        return INTERFACE_NOT_CAN;
    if (is_bus_off(report))
        return report->restart_error ? INTERFACE_RESTART_FAILED : INTERFACE_BUS_OFF;
    return report->device.up ? INTERFACE_UP : INTERFACE_DOWN;
}

/* The kernel's error behind the present fault, unless that is a lack of privilege; or 0. */
static int kernel_error(const struct interface_status *status)
{
    const struct controller_report *report = &status->report;
    int error = 0;
    if (report->read_error)
        return report->read_error;
    if (status->state == INTERFACE_RESTART_FAILED)
        error = report->restart_error;
    else if (status->state == INTERFACE_DOWN ||
             (status->state == INTERFACE_UP && !report->has_settings))
        error = report->setup_error;
    return error == EPERM ? 0 : error;
}

static const char *status_text(const struct interface_status *status)
{
    if (status->report.read_error)
        return state_texts[INTERFACE_UNKNOWN];
    if (kernel_error(status))
        return status->state == INTERFACE_RESTART_FAILED
                   ? "is bus-off and cannot be restarted; take it down and up with `ip link`"
                   : "could not be set up; check `bitrate`, `restart_ms` and the kernel's log";
    if (status->state != INTERFACE_UP)
        return state_texts[status->state];
    if (status->report.device.has_controller && !status->report.has_settings)
        return "lacks the bitrate or restart_ms asked for; grant CAP_NET_ADMIN, or use `ip link`";
    if (status->report.device.has_controller &&
        status->report.device.state == CAN_STATE_ERROR_PASSIVE)
        return "is error-passive; check the wiring, termination and bit rate";
    if (status->stalled)
        return "takes no frames; see that the bus has another node, and is not overloaded";
    return state_texts[INTERFACE_UP];
}

bool interface_is_healthy(const struct interface_status *status)
{
    return status_text(status) == state_texts[INTERFACE_UP];
}

static const char *controller_state_name(const struct controller_report *report)
{
    static const char *const names[] = {"error-active", "error-warning", "error-passive",
                                        "bus-off",      "stopped",       "sleeping"};
    return report->device.state < ARRAY_LEN(names) ? names[report->device.state] : "unknown";
}

void interface_append_health(const struct interface_status *status, char *text, size_t size)
{
    const struct controller_report *report = &status->report;
    text_append(text, size, "%s %s", status->name, status_text(status));
    if (kernel_error(status))
        text_append(text, size, " (%s)", strerror(kernel_error(status)));
    const struct can_device *device = &report->device;
    if (report->read_error || !device->has_controller || status->state != INTERFACE_UP ||
        interface_state_of(report) != INTERFACE_UP)
        return;
    text_append(text, size, " (%u bit/s, %s", device->bitrate, controller_state_name(report));
    if (device->has_error_counters)
        text_append(text, size, ", error counters tx %u rx %u", device->errors.txerr,
                    device->errors.rxerr);
    if (report->restart_ms_unsupported)
        text_append(text, size, ", restarted by the gateway after bus-off");
    text_append(text, size, ")");
}

void interface_log_change(struct interface_status *status)
{
    if (status_text(status) == status->logged_text)
        return;
    if (!throttle_allows(&status->log, LOG_BURST, LOG_SPACING)) {
        if (status->log.left_out == 1)
            log_warning("CAN interface %s keeps failing; its state is now logged once a minute",
                        status->name);
        return;
    }
    status->logged_text = status_text(status);
    char text[256] = "";
    interface_append_health(status, text, sizeof text);
    log_write(interface_is_healthy(status) ? LEVEL_INFO : LEVEL_WARNING, "CAN interface %s", text);
}
