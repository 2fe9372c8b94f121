/* Whose turn it is at a relay: the gateway's, or that of a guest, a LWDAQ client on `listen`. */
#pragma once

#include "gateway/lwdaq/relay/driver/instant.h"

enum turn {
    TURN_OURS,
    TURN_OWED_TO_US, /* no task has started since the last guest left */
    TURN_OF_GUEST,
    TURN_OF_GUEST_OVERDUE, /* measurements have waited long enough to say so */
};

struct turns {
    enum turn turn;
    nanos guest_since, guest_left_at;
    nanos ours_until;
};

/* What the gateway wants of the relay while a guest waits. */
enum own_work { OWN_WORK_NONE, OWN_WORK_TASKS, OWN_WORK_PRESSING };

static inline bool turns_are_with_guest(const struct turns *turns)
{
    return turns->turn == TURN_OF_GUEST || turns->turn == TURN_OF_GUEST_OVERDUE;
}

void turns_note_task(struct turns *turns, nanos began_at);
void turns_guest_came(struct turns *turns, nanos now);
void turns_guest_left(struct turns *turns, nanos now);

/* `waiting_since` is that of the guest who has waited longest, or NEVER. */

/* When the gateway should stop starting tasks. */
nanos turns_guest_is_due(const struct turns *turns, nanos waiting_since);

/* Whether an idle relay goes to the guest now. */
bool turns_must_yield(const struct turns *turns, nanos waiting_since, enum own_work work,
                      struct instant *instant);

enum guest_verdict { GUEST_MAY_STAY, GUEST_IS_NOW_OVERDUE, GUEST_MUST_GO };

/* While measurements wait for the guest. `max_turn` may be NEVER. */
enum guest_verdict turns_judge_guest(struct turns *turns, nanos max_turn, struct instant *instant);
