#include "adapters/can/bus_state.h"

#include <errno.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"

/* A faulty bus with a short restart_ms changes many times a second, which must not fill the log. */
#define LOG_SPACING (60 * SECOND)
enum { LOG_BURST = 11 };

static const char *const condition_texts[] = {
    [UNKNOWN] = "cannot be inspected; allow AF_NETLINK, and see the kernel's log",
    [WORKING] = "is up",
    [ABSENT] = "does not exist; waiting for it",
    [NOT_CAN] = "is not a CAN interface; name another",
    [DOWN] = "is down; bring it up with `ip link`, or give `bitrate` and CAP_NET_ADMIN",
    [BUS_OFF] = "is bus-off; check the wiring, termination and bit rate",
    [STAYS_OFF] = "is bus-off and cannot be restarted; set restart-ms, or grant CAP_NET_ADMIN",
    [NO_SOCKET] = "gives no raw socket; load the module can-raw, and allow AF_CAN",
};

enum condition condition_reported(const struct controller_report *report)
{
    if (!report->device.index)
        return ABSENT;
    if (!report->device.is_can)
        return NOT_CAN;
    if (controller_is_bus_off(report))
        return report->restart_error ? STAYS_OFF : BUS_OFF;
    return report->device.up ? WORKING : DOWN;
}

/* The kernel's error behind the present fault, unless that is a lack of privilege; or 0. */
static int kernel_error(const struct bus_state *state)
{
    const struct controller_report *report = &state->report;
    int error = 0;
    if (report->read_error)
        return report->read_error;
    if (state->condition == STAYS_OFF)
        error = report->restart_error;
    else if (state->condition == DOWN || (state->condition == WORKING && !report->has_settings))
        error = report->setup_error;
    return error == EPERM ? 0 : error;
}

static const char *words_for(const struct bus_state *state)
{
    if (state->report.read_error)
        return condition_texts[UNKNOWN];
    if (kernel_error(state))
        return state->condition == STAYS_OFF
                   ? "is bus-off and cannot be restarted; take it down and up with `ip link`"
                   : "could not be set up; check `bitrate`, `restart_ms` and the kernel's log";
    if (state->condition != WORKING)
        return condition_texts[state->condition];
    if (state->report.device.has_controller && !state->report.has_settings)
        return "lacks the bitrate or restart_ms asked for; grant CAP_NET_ADMIN, or use `ip link`";
    if (controller_is_failing(&state->report))
        return "is error-passive; check the wiring, termination and bit rate";
    if (state->stalled)
        return "takes no frames; see that the bus has another node, and is not overloaded";
    return condition_texts[WORKING];
}

bool bus_state_is_well(const struct bus_state *state)
{
    return words_for(state) == condition_texts[WORKING];
}

void bus_state_append(const struct bus_state *state, char *text, size_t size)
{
    const struct controller_report *report = &state->report;
    text_append(text, size, "%s %s", state->name, words_for(state));
    if (kernel_error(state))
        text_append(text, size, " (%s)", strerror(kernel_error(state)));
    const struct can_device *device = &report->device;
    if (report->read_error || !device->has_controller || state->condition != WORKING ||
        condition_reported(report) != WORKING)
        return;
    text_append(text, size, " (%u bit/s, %s", device->bitrate, controller_state_name(report));
    if (device->has_error_counters)
        text_append(text, size, ", error counters tx %u rx %u", device->errors.txerr,
                    device->errors.rxerr);
    if (report->restart_ms_unsupported)
        text_append(text, size, ", restarted by the gateway after bus-off");
    text_append(text, size, ")");
}

void bus_state_log(struct bus_state *state)
{
    if (words_for(state) == state->logged_words)
        return;
    if (!throttle_allows(&state->log, LOG_BURST, LOG_SPACING)) {
        if (state->log.left_out == 1)
            log_warning("CAN interface %s keeps failing; its state is now logged once a minute",
                        state->name);
        return;
    }
    state->logged_words = words_for(state);
    char text[256] = "";
    bus_state_append(state, text, sizeof text);
    log_write(bus_state_is_well(state) ? LEVEL_INFO : LEVEL_WARNING, "CAN interface %s", text);
}
