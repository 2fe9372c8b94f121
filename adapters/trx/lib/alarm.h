/* Calls a function a moment later, on a thread of its own, whatever the program is doing then. */
#pragma once

#include "gateway/base/clock.h"

/* NULL and errno on failure. */
struct alarm *alarm_new(void (*ring)(void *context), void *context);

/* Waits for a call that is under way. */
void alarm_free(struct alarm *alarm);

/* Replaces any earlier setting. `delay` is above 0 and under a second. */
void alarm_set(struct alarm *alarm, nanos delay);
