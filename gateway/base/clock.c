/* Only this file uses a 64-bit time_t on 32-bit systems: Debian's libevent expects the old one. */
#ifndef _TIME_BITS
#define _TIME_BITS 64
#endif

#include "gateway/base/clock.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#define START_OF_2025 (INT64_C(1735689600) * SECOND)

#define SIMULATED_UPTIME (1000 * SECOND)

enum { MAX_OFFSET_TRIES = 10 };

/* 0 while the clocks are real. */
static _Atomic nanos simulated_now;
static _Atomic nanos simulated_offset; /* of the wall clock */

void clock_simulate(bool simulated)
{
    simulated_now = simulated ? SIMULATED_UPTIME : 0;
    simulated_offset = START_OF_2025;
}

void clock_advance(nanos by)
{
    simulated_now += by;
}

void clock_step_unix(nanos by)
{
    simulated_offset += by;
}

static nanos read_clock(clockid_t clock)
{
    nanos simulated = atomic_load_explicit(&simulated_now, memory_order_relaxed);
    if (simulated)
        return clock == CLOCK_REALTIME ? simulated_offset + simulated : simulated;
    struct timespec time;
    clock_gettime(clock, &time);
    return (nanos)time.tv_sec * SECOND + time.tv_nsec;
}

nanos clock_now(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

nanos clock_unix(void)
{
    return read_clock(CLOCK_REALTIME);
}

nanos clock_processor(void)
{
    return read_clock(CLOCK_THREAD_CPUTIME_ID);
}

/* A process that is held up between the two clocks would see a step that never was. */
nanos clock_offset(void)
{
    for (int tries = 1;; tries++) {
        nanos before = clock_now(), offset = clock_unix() - before;
        if (clock_now() - before < MILLISECOND || tries == MAX_OFFSET_TRIES)
            return offset;
    }
}

nanos clock_take_step(nanos *offset)
{
    nanos earlier = *offset;
    *offset = clock_offset();
    return llabs(*offset - earlier) > MAX_CLOCK_CORRECTION ? *offset - earlier : 0;
}

bool clock_is_set(void)
{
    return clock_unix() >= START_OF_2025;
}
