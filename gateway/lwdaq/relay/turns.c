#include "gateway/lwdaq/relay/turns.h"

#include "proto/bytes.h"

#define MAX_OWN_TURN SECOND
#define MAX_GUEST_WAIT (3 * SECOND) /* between steps; the makers' client gives up after 5 s */
#define GUEST_WORTH_LOGGING (3 * SECOND)

void turns_note_task(struct turns *turns, nanos began_at)
{
    if (turns->turn == TURN_OWED_TO_US && began_at >= turns->guest_left_at)
        turns->turn = TURN_OURS;
}

void turns_guest_came(struct turns *turns, nanos now)
{
    turns->turn = TURN_OF_GUEST;
    turns->guest_since = now;
}

void turns_guest_left(struct turns *turns, nanos now)
{
    turns->turn = TURN_OWED_TO_US;
    turns->guest_left_at = now;
    turns->ours_until = now + MIN(now - turns->guest_since, MAX_OWN_TURN);
}

nanos turns_guest_is_due(const struct turns *turns, nanos waiting_since)
{
    return waiting_since != NEVER && turns->turn == TURN_OURS ? turns->ours_until : NEVER;
}

bool turns_must_yield(const struct turns *turns, nanos waiting_since, enum own_work work,
                      struct instant *instant)
{
    if (waiting_since == NEVER)
        return false;
    if (work == OWN_WORK_NONE ||
        (work == OWN_WORK_TASKS &&
         instant_reached(instant, turns_guest_is_due(turns, waiting_since))))
        return true;
    return instant_reached(instant, MAX(waiting_since, turns->guest_left_at) + MAX_GUEST_WAIT);
}

enum guest_verdict turns_judge_guest(struct turns *turns, nanos max_turn, struct instant *instant)
{
    if (max_turn != NEVER && instant_reached(instant, turns->guest_since + max_turn))
        return GUEST_MUST_GO;
    if (turns->turn != TURN_OF_GUEST ||
        !instant_reached(instant, turns->guest_since + GUEST_WORTH_LOGGING))
        return GUEST_MAY_STAY;
    turns->turn = TURN_OF_GUEST_OVERDUE;
    return GUEST_IS_NOW_OVERDUE;
}
