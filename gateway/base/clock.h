/* Time, in nanoseconds. Periods, deadlines and ages use the monotonic clock; the wall clock only
 * labels readings. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef int64_t nanos;

#define MICROSECOND INT64_C(1000)
#define MILLISECOND INT64_C(1000000)
#define SECOND INT64_C(1000000000)
#define NEVER INT64_MAX

nanos clock_now(void);
nanos clock_unix(void);

/* False while the wall clock is plainly wrong, as on a box that booted without a time source. */
bool clock_is_set(void);

/* For loop_new_simulated: while simulated, both clocks stand still and move only by
 * clock_advance. clock_step_unix moves the wall clock alone. */
void clock_simulate(bool simulated);
void clock_advance(nanos by);
void clock_step_unix(nanos by);

static inline double to_seconds(nanos time)
{
    return (double)time / 1e9;
}
