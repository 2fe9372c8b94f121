/* How a SocketCAN interface is doing, and that in words for the log and the health line. */
#pragma once

#include <stddef.h>

#include "adapters/can/controller.h"
#include "gateway/base/throttle.h"

enum condition { UNKNOWN, WORKING, ABSENT, NOT_CAN, DOWN, BUS_OFF, STAYS_OFF, NO_SOCKET };

struct bus_state {
    const char *name;
    enum condition condition;
    struct controller_report report; /* may be a second older than `condition` */
    bool stalled;                    /* the kernel takes no frames */

    const char *logged_words;
    struct throttle log;
};

enum condition condition_reported(const struct controller_report *report);

bool bus_state_is_well(const struct bus_state *state);
void bus_state_append(const struct bus_state *state, char *text, size_t size);

/* Logs the state if it has changed. Call it at each change, and every second or so besides. */
void bus_state_log(struct bus_state *state);
