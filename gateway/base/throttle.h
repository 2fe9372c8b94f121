/* Keeps what happens again and again from filling the log. */
#pragma once

#include "gateway/base/clock.h"

/* One kind of line. A zeroed one is ready. */
struct throttle {
    nanos spent_until;
    uint64_t left_out; /* since its whole burst was last there to spend */
};

/* Whether a line may be logged now: `burst` of them at once, and then one each `spacing`. */
bool throttle_allows(struct throttle *throttle, unsigned burst, nanos spacing);

/* Logs a warning about something that a counter follows, at most once in ten minutes. */
void warn_seldom(struct throttle *throttle, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
