/* When periodic work is next due. These are pure functions of the time that they are given. */
#pragma once

#include "gateway/base/clock.h"

struct timetable {
    nanos due;
    nanos rest_until; /* after failures in a row */
    unsigned failures;
    uint32_t seed; /* different in each, so that their rests differ */
};

nanos timetable_next(const struct timetable *timetable, nanos period, nanos now);

/* A measurement begins. The period keeps its phase, unless a whole one was missed; and one that
 * was requested before its time does not move it. */
void timetable_begin(struct timetable *timetable, nanos period, nanos now);

/* Makes the next one due at once, without losing its place among those that are due already. */
void timetable_hasten(struct timetable *timetable, nanos now);

/* A measurement has ended, in one of three ways. */

void timetable_completed(struct timetable *timetable);

/* It gave no readings. It is tried until it does; but an instrument that breaks the link every
 * time must leave the others room, so it then rests between its tries. */
void timetable_broke(struct timetable *timetable, nanos now);

/* The driver spoilt it. It is tried twice more, and then left to its period. */
void timetable_spoilt(struct timetable *timetable, nanos now);
