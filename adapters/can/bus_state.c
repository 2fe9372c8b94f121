#include "adapters/can/bus_state.h"

#include "gateway/base/log.h"
#include "gateway/base/text.h"

/* A faulty bus with a short restart_ms changes many times a second, which must not fill the log. */
#define LOG_SPACING (60 * SECOND)
enum { LOG_BURST = 11 };

static const char *const condition_texts[] = {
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
        return report->restart_refused ? STAYS_OFF : BUS_OFF;
    return report->device.up ? WORKING : DOWN;
}

static const char *words_for(const struct bus_state *state)
{
    if (state->condition != WORKING)
        return condition_texts[state->condition];
    if (state->report.has_controller && !state->report.as_wished)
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
    if (!report->has_controller || state->condition != WORKING ||
        condition_reported(report) != WORKING)
        return;
    text_append(text, size, " (%u bit/s, %s", report->bitrate, controller_state_name(report));
    if (report->counts_errors)
        text_append(text, size, ", error counters tx %u rx %u", report->transmit_errors,
                    report->receive_errors);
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
