#include "gateway/engine/measuring/timetable.h"

#include "proto/bytes.h"

#define MIN_REST (1500 * MILLISECOND)
#define REST_SPREAD (500 * MILLISECOND)
enum { QUICK_TRIES = 3 };

nanos timetable_next(const struct timetable *timetable, nanos period, nanos now)
{
    return MAX(period ? timetable->due : now, timetable->rest_until);
}

void timetable_begin(struct timetable *timetable, nanos period, nanos now)
{
    if (period == NEVER || timetable->due > now)
        return;
    timetable->due = timetable->due + period > now ? timetable->due + period : now + period;
}

void timetable_hasten(struct timetable *timetable, nanos now)
{
    timetable->due = MIN(timetable->due, now);
}

void timetable_completed(struct timetable *timetable)
{
    timetable->failures = 0;
}

/* Returns whether it has had its quick tries. */
static bool count_failure(struct timetable *timetable)
{
    timetable->failures = MIN(timetable->failures + 1, (unsigned)QUICK_TRIES);
    return timetable->failures == QUICK_TRIES;
}

/* A step that follows a bad one on the wire breaks with it. After equal rests it would follow that
 * one again, for ever. */
static nanos draw_rest(struct timetable *timetable)
{
    timetable->seed = (timetable->seed + 1) * 2654435761u;
    return MIN_REST + REST_SPREAD * (timetable->seed >> 24) / 256;
}

void timetable_broke(struct timetable *timetable, nanos now)
{
    timetable_hasten(timetable, now);
    timetable->rest_until = count_failure(timetable) ? now + draw_rest(timetable) : 0;
}

void timetable_spoilt(struct timetable *timetable, nanos now)
{
    if (!count_failure(timetable))
        timetable_hasten(timetable, now);
}
