#include "gateway/lwdaq/relay/driver/settling.h"

#include <string.h>

#define MAX_LINGER (250 * MILLISECOND)

void settling_owe_sleep(struct settling *settling, uint8_t device)
{
    unsigned socket = device >> 4, branch = device & 15;
    if (socket >= 1 && socket <= SOCKET_COUNT && branch != 0)
        settling->owed_sleep[socket] |= (uint16_t)(1u << branch);
}

void settling_note_left_awake(struct settling *settling, uint8_t device)
{
    settling_owe_sleep(settling, device);
    settling->left_awake |= settling_is_needed(settling);
}

/* A client that was cut off may have left a laser or a heater on, and any may have changed a
 * head's outputs. */
void settling_note_guest(struct settling *settling, const bool *selected, bool orderly)
{
    settling_doubt_lingering(settling);
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (selected[device] && !orderly)
            settling_note_left_awake(settling, (uint8_t)device);
        else if (selected[device] && held_bits(settling->switches->held[device]))
            settling_owe_sleep(settling, (uint8_t)device);
    }
}

void settling_doubt_switches(struct settling *settling)
{
    settling->power = SWITCHES_IN_DOUBT;
    settling_doubt_lingering(settling);
}

void settling_owe_switches(struct settling *settling)
{
    if (settling->power == SWITCHES_SET)
        settling->power = SWITCHES_OWED;
}

static bool wants_power_off(const struct settling *settling)
{
    return settling->switches->power_off || settling->switches->cycled == CYCLED_OFF;
}

static bool wants_power_on(const struct settling *settling)
{
    return settling->powers_on || settling->switches->cycled == CYCLED_ON;
}

static bool must_switch(const struct settling *settling)
{
    return settling->power != SWITCHES_SET && !settling->switches->hands_off &&
           !settling->holds_back &&
           (wants_power_on(settling) || wants_power_off(settling) ||
            settling->switches->sockets_off);
}

void settling_note_answer(struct settling *settling)
{
    if (settling->power != SWITCHES_IN_DOUBT)
        return;
    for (unsigned device = 0; device < DEVICE_ADDRESSES && settling->restores_outputs; device++)
        if (held_bits(settling->switches->held[device]))
            settling_owe_sleep(settling, (uint8_t)device);
    settling->power = must_switch(settling) || settling->holds_back ? SWITCHES_OWED : SWITCHES_SET;
}

static void forget_lingering(struct settling *settling, uint8_t device)
{
    for (size_t i = 0; i < settling->lingering_count; i++)
        if (settling->lingering[i].device == device)
            settling->lingering[i] = settling->lingering[--settling->lingering_count];
}

void settling_note_step(struct settling *settling, const struct job_list *jobs, uint16_t driver,
                        nanos now)
{
    for (size_t i = 0; i < jobs->count && settling->lingering_count; i++) {
        const struct job *job = &jobs->jobs[i];
        if (job->driver == driver && job_writes(job, REG_DEVICE_ADDRESS))
            forget_lingering(settling, (uint8_t)job->value);
        else if (job->driver == driver && job_writes(job, REG_DEVICE_POWER))
            settling_doubt_lingering(settling);
    }
    struct place place = jobs->lingering;
    if (place.driver != driver || !place.device)
        return;
    if (settling->lingering_count == MAX_LINGERING)
        settling_owe_sleep(settling, place.device);
    else
        settling->lingering[settling->lingering_count++] =
            (struct lingering){place.device, true, now + MAX_LINGER};
}

/* Selecting a device would switch its repeater back on. */
static uint16_t reachable_sleepers(const struct settling *settling, unsigned socket)
{
    uint16_t left_alone = settling->holds_back ? settling->spared[socket] : 0;
    return settling->switches->sockets_off & 1u << socket
               ? 0
               : settling->owed_sleep[socket] & ~left_alone;
}

bool settling_is_awake(const struct settling *settling, uint8_t device)
{
    for (size_t i = 0; i < settling->lingering_count; i++)
        if (settling->lingering[i].device == device)
            return settling->lingering[i].surely_awake;
    return false;
}

void settling_doubt_lingering(struct settling *settling)
{
    for (size_t i = 0; i < settling->lingering_count; i++)
        settling->lingering[i].surely_awake = false;
}

void settling_end_lingering(struct settling *settling, struct instant *instant)
{
    for (size_t i = settling->lingering_count; i-- > 0;) {
        if (instant_reached(instant, settling->lingering[i].until)) {
            settling_owe_sleep(settling, settling->lingering[i].device);
            forget_lingering(settling, settling->lingering[i].device);
        }
    }
}

bool settling_is_needed(const struct settling *settling)
{
    bool needed = must_switch(settling);
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        needed |= reachable_sleepers(settling, socket) != 0;
    return needed;
}

static void plan_switches(const struct settling *settling, struct job_list *jobs)
{
    if (wants_power_off(settling)) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 0);
    } else if (wants_power_on(settling)) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 1);
        jobs_timed(jobs, JOB_DELAY, POWER_UP_TIME);
    }
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (settling->switches->sockets_off & 1u << socket)
            jobs_write(jobs, REG_DEVICE_ADDRESS, 1, socket * 16);
}

void settling_plan(struct settling *settling, struct job_list *jobs)
{
    struct target target = {.place.driver = jobs->at.place.driver};
    if (must_switch(settling))
        plan_switches(settling, jobs);
    if (!settling->holds_back)
        settling->power = SWITCHES_SET;
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (reachable_sleepers(settling, device >> 4) & 1u << (device & 15)) {
            target.place.device = (uint8_t)device;
            target.held = settling->switches->held[device];
            jobs_settle(jobs, target);
        }
    }
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        settling->owed_sleep[socket] &= settling->holds_back ? settling->spared[socket] : 0;
}

void settling_note_done(struct settling *settling)
{
    settling->left_awake &= settling_is_needed(settling);
}

void settling_inherit(struct settling *settling, const struct settling *old)
{
    memcpy(settling->owed_sleep, old->owed_sleep, sizeof settling->owed_sleep);
    settling->left_awake = old->left_awake;
}
