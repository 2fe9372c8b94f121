/* An RTU line that may return what we send, as many two-wire adapters do.
 *
 * Most replies are no requests, so their echo is plain. But the reply to a write of one coil or
 * register equals its request, and its echo looks like a master that repeats itself. After many
 * repeats one is therefore answered "busy", which only an echo sends back. */
#pragma once

#include "gateway/base/clock.h"
#include "proto/modbus.h"

enum { ECHO_FRAMES = 8 };

/* One line's. Zeroed at first. */
struct echo {
    bool known; /* the line echoes */
    struct sent_frame {
        nanos time;
        size_t length; /* 0 once it has come back */
        uint8_t bytes[MB_MAX_RTU_FRAME];
    } sent[ECHO_FRAMES];
    unsigned next;
    unsigned suspicion, trials;
};

/* `character` is the time that one takes on the line; 0 if unknown. */
struct echo_time {
    nanos now, character;
};

void echo_expect(struct echo *echo, const uint8_t *frame, size_t length, struct echo_time time);

/* How many of the first bytes are a reply that has come back. May find out that the line echoes. */
size_t echo_length(struct echo *echo, const uint8_t *bytes, size_t length, struct echo_time time);

/* Called for each request. True if it is the one to answer "busy". */
bool echo_needs_trial(struct echo *echo, const uint8_t *frame, size_t length,
                      struct echo_time time);
