#include "gateway/lwdaq/relay/driver/reservation.h"

/* After the promised time, a step that needs nothing from before may start something new. */
bool sequence_may_go_on(const struct task *task, nanos now)
{
    if (!task->sequence)
        return true;
    enum fate *fate = &task->sequence->fates[task->driver];
    if (*fate == FATE_INTACT)
        return true;
    if (task->reliance == USES_WHAT_WAS_LEFT ||
        (*fate == FATE_BROKEN && now < task->sequence->promised_until))
        return false;
    *fate = task->reliance == LOOKS_ONLY ? FATE_LOST : FATE_INTACT;
    return true;
}

void reservation_step_began(struct reservation *reservation, const struct task *task, nanos now)
{
    if (!task->keep) {
        *reservation = (struct reservation){0};
        return;
    }
    *reservation = (struct reservation){.state = RESERVATION_IN_USE,
                                        .holder = task->sequence,
                                        .driver = task->driver,
                                        .since = reservation->holder ? reservation->since : now,
                                        .until = NEVER};
}

void reservation_step_ended(struct reservation *reservation, const struct task *task, bool ran,
                            nanos now)
{
    if (!task->keep)
        return;
    bool still_held = reservation->holder == task->sequence;
    enum fate *fate = &task->sequence->fates[task->driver];
    if (ran && *fate != FATE_LOST)
        task->sequence->promised_until = now + KEEP_TIME;
    /* The failure itself tells the caller that its sequence is over. */
    if (!ran && *fate == FATE_BROKEN)
        *fate = FATE_INTACT;
    if (still_held && ran) {
        reservation->state = RESERVATION_WAITING;
        reservation->until = now + KEEP_TIME;
    } else if (still_held) {
        *reservation = (struct reservation){0};
    }
}

void reservation_break(struct reservation *reservation)
{
    if (reservation->holder && reservation->holder->fates[reservation->driver] == FATE_INTACT)
        reservation->holder->fates[reservation->driver] = FATE_BROKEN;
    *reservation = (struct reservation){0};
}

bool reservation_has_lapsed(const struct reservation *reservation, struct instant *instant)
{
    return reservation->state == RESERVATION_WAITING &&
           instant_reached(instant, reservation->until);
}

nanos reservation_ends(const struct reservation *reservation)
{
    return reservation->until;
}

nanos reservation_age(const struct reservation *reservation, nanos now)
{
    return reservation->holder ? now - reservation->since : 0;
}
