#include "gateway/lwdaq/relay/driver/readiness.h"

#include "proto/bytes.h"

#define FOREIGN_JOB_TIME (2 * SECOND)
#define LOOK_AT_FOREIGN_JOB (20 * MILLISECOND)

void readiness_init(struct readiness *readiness)
{
    *readiness = (struct readiness){.reset_due = NEVER};
}

static enum readiness_state next_state(enum readiness_state state, enum readiness_event event)
{
    switch (event) {
    case STEP_WENT_WELL:
        return state;
    case FOUND_ABSENT:
        return READINESS_ABSENT;
    case FOUND_BUSY:
        return state == READINESS_JUST_RESET ? READINESS_STUCK : READINESS_BUSY;
    case FOUND_IDLE:
        return READINESS_IDLE;
    case RESET_WAS_SENT:
        return READINESS_JUST_RESET;
    default:
        return READINESS_UNKNOWN;
    }
}

static nanos next_check(const struct readiness *readiness, enum readiness_event event, nanos now)
{
    /* These two only put off a check, or leave it to bring the link back. */
    if (event == LINK_WAS_CLOSED || (event == STEP_WENT_WELL && readiness->state != READINESS_IDLE))
        return readiness->check_due;
    if (readiness->state == READINESS_UNKNOWN || readiness->state == READINESS_JUST_RESET)
        return 0;
    return now + (readiness->state == READINESS_BUSY ? LOOK_AT_FOREIGN_JOB : CHECK_INTERVAL);
}

static nanos next_reset(const struct readiness *readiness, enum readiness_event event, nanos now)
{
    if (event == JOB_WAS_ABANDONED)
        return 0; /* the job is ours, so there is no need to wait for it */
    if (event == FOUND_BUSY)
        return MIN(readiness->reset_due, now + FOREIGN_JOB_TIME);
    return event == FOUND_IDLE || event == RESET_WAS_SENT ? NEVER : readiness->reset_due;
}

void readiness_note(struct readiness *readiness, enum readiness_event event, nanos now)
{
    readiness->state = next_state(readiness->state, event);
    readiness->check_due = next_check(readiness, event, now);
    readiness->reset_due = next_reset(readiness, event, now);
    if (event == FOUND_ABSENT || event == FOUND_BUSY || event == FOUND_IDLE)
        readiness->checked_at = now;
}

enum chore readiness_chore(const struct readiness *readiness, struct instant *instant)
{
    if (instant_reached(instant, readiness->check_due))
        return CHORE_CHECK;
    bool waited_enough = readiness->state == READINESS_BUSY && readiness->reset_due <= instant->now;
    return waited_enough ? CHORE_RESET : CHORE_NONE;
}
