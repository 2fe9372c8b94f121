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

/* The processor time that this thread has used. In simulated time it follows clock_now. */
nanos clock_processor(void);

/* A wall clock that changes by more than this has stepped: it was wrong, so times follow it at
 * once. After a smaller change back they stand still until the clock has caught up. */
#define MAX_CLOCK_CORRECTION (2 * SECOND)

/* The wall clock less the monotonic one. It changes only when the wall clock is set or corrected.
 */
nanos clock_offset(void);

/* Brings `*offset`, an earlier clock_offset, up to date. Returns by how much the wall clock has
 * stepped since, or 0 if it has not. */
nanos clock_take_step(nanos *offset);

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
