#include "gateway/lwdaq/relay/driver/restore.h"

#include <string.h>

#include "proto/bytes.h"

#define MAX_TIME_AWAKE (250 * MILLISECOND)

void restore_request_sleep(struct pending_restore *restore, uint8_t device)
{
    unsigned socket = device >> 4, branch = device & 15;
    if (socket >= 1 && socket <= SOCKET_COUNT && branch != 0)
        restore->sleep_pending[socket] |= (uint16_t)(1u << branch);
}

void restore_note_left_awake(struct pending_restore *restore, uint8_t device)
{
    restore_request_sleep(restore, device);
    restore->left_awake |= restore_is_needed(restore);
}

/* A client that was cut off may have left a laser or a heater on, and any may have changed a
 * head's outputs. */
void restore_note_client(struct pending_restore *restore, const bool *selected, bool orderly)
{
    restore_invalidate_awake(restore);
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (selected[device] && !orderly)
            restore_note_left_awake(restore, (uint8_t)device);
        else if (selected[device] && held_bits(restore->switches->held[device]))
            restore_request_sleep(restore, (uint8_t)device);
    }
}

void restore_invalidate_switches(struct pending_restore *restore)
{
    restore->power = SWITCHES_UNKNOWN;
    restore_invalidate_awake(restore);
}

void restore_request_switches(struct pending_restore *restore)
{
    if (restore->power == SWITCHES_SET)
        restore->power = SWITCHES_PENDING;
}

static bool wants_power_off(const struct pending_restore *restore)
{
    return restore->switches->power_off || restore->switches->cycled == CYCLED_OFF;
}

static bool wants_power_on(const struct pending_restore *restore)
{
    return restore->powers_on || restore->switches->cycled == CYCLED_ON;
}

static bool must_switch(const struct pending_restore *restore)
{
    return restore->power != SWITCHES_SET && !restore->switches->no_switching &&
           !restore->rival_possible &&
           (wants_power_on(restore) || wants_power_off(restore) || restore->switches->sockets_off);
}

void restore_note_answer(struct pending_restore *restore)
{
    if (restore->power != SWITCHES_UNKNOWN)
        return;
    for (unsigned device = 0; device < DEVICE_ADDRESSES && restore->restores_outputs; device++)
        if (held_bits(restore->switches->held[device]))
            restore_request_sleep(restore, (uint8_t)device);
    restore->power =
        must_switch(restore) || restore->rival_possible ? SWITCHES_PENDING : SWITCHES_SET;
}

static void forget_kept_awake(struct pending_restore *restore, uint8_t device)
{
    for (size_t i = 0; i < restore->kept_awake_count; i++)
        if (restore->kept_awake[i].device == device)
            restore->kept_awake[i] = restore->kept_awake[--restore->kept_awake_count];
}

void restore_note_step(struct pending_restore *restore, const struct job_list *jobs,
                       uint16_t driver, nanos now)
{
    for (size_t i = 0; i < jobs->count && restore->kept_awake_count; i++) {
        const struct job *job = &jobs->jobs[i];
        if (job->driver == driver && job_writes(job, REG_DEVICE_ADDRESS))
            forget_kept_awake(restore, (uint8_t)job->value);
        else if (job->driver == driver && job_writes(job, REG_DEVICE_POWER))
            restore_invalidate_awake(restore);
    }
    struct device_location place = jobs->left_awake;
    if (place.driver != driver || !place.device)
        return;
    if (restore->kept_awake_count == MAX_KEPT_AWAKE)
        restore_request_sleep(restore, place.device);
    else
        restore->kept_awake[restore->kept_awake_count++] =
            (struct kept_awake){place.device, true, now + MAX_TIME_AWAKE};
}

/* The branches that can be put to sleep. A socket that is off has none, because selecting a device
 * would switch its repeater back on. */
static uint16_t branches_to_sleep(const struct pending_restore *restore, unsigned socket)
{
    uint16_t left_alone = restore->rival_possible ? restore->output_heads[socket] : 0;
    return restore->switches->sockets_off & 1u << socket
               ? 0
               : restore->sleep_pending[socket] & ~left_alone;
}

bool restore_is_awake(const struct pending_restore *restore, uint8_t device)
{
    for (size_t i = 0; i < restore->kept_awake_count; i++)
        if (restore->kept_awake[i].device == device)
            return restore->kept_awake[i].surely_awake;
    return false;
}

void restore_invalidate_awake(struct pending_restore *restore)
{
    for (size_t i = 0; i < restore->kept_awake_count; i++)
        restore->kept_awake[i].surely_awake = false;
}

nanos restore_expire_awake(struct pending_restore *restore, nanos now)
{
    nanos next = NEVER;
    for (size_t i = restore->kept_awake_count; i-- > 0;) {
        if (restore->kept_awake[i].until <= now) {
            restore_request_sleep(restore, restore->kept_awake[i].device);
            forget_kept_awake(restore, restore->kept_awake[i].device);
        } else {
            next = MIN(next, restore->kept_awake[i].until);
        }
    }
    return next;
}

bool restore_is_needed(const struct pending_restore *restore)
{
    bool needed = must_switch(restore);
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        needed |= branches_to_sleep(restore, socket) != 0;
    return needed;
}

static void plan_switches(const struct pending_restore *restore, struct job_list *jobs)
{
    if (wants_power_off(restore)) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 0);
    } else if (wants_power_on(restore)) {
        jobs_write(jobs, REG_DEVICE_POWER, 1, 1);
        jobs_timed(jobs, JOB_DELAY, POWER_UP_TIME);
    }
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        if (restore->switches->sockets_off & 1u << socket)
            jobs_write(jobs, REG_DEVICE_ADDRESS, 1, socket * 16);
}

void restore_plan(struct pending_restore *restore, struct job_list *jobs)
{
    struct job_target target = {.place.driver = jobs->at.place.driver};
    if (must_switch(restore))
        plan_switches(restore, jobs);
    if (!restore->rival_possible)
        restore->power = SWITCHES_SET;
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (branches_to_sleep(restore, device >> 4) & 1u << (device & 15)) {
            target.place.device = (uint8_t)device;
            target.held = restore->switches->held[device];
            jobs_restore_device(jobs, target);
        }
    }
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        restore->sleep_pending[socket] &=
            restore->rival_possible ? restore->output_heads[socket] : 0;
}

void restore_note_done(struct pending_restore *restore)
{
    restore->left_awake &= restore_is_needed(restore);
}

void restore_inherit(struct pending_restore *restore, const struct pending_restore *old)
{
    memcpy(restore->sleep_pending, old->sleep_pending, sizeof restore->sleep_pending);
    restore->left_awake = old->left_awake;
}
