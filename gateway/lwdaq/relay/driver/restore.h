/* What must be restored on a driver before its next step: devices to put to sleep, and power
 * switches to set. Putting a device to sleep also sets the outputs that it should hold. */
#pragma once

#include "gateway/lwdaq/relay/driver/task.h"

enum { MAX_KEPT_AWAKE = 32 };

struct pending_restore {
    const struct driver_switches *switches;
    bool powers_on;                          /* `power = on` */
    bool restores_outputs;                   /* after a driver may have been restarted */
    bool rival_possible;                     /* so power and `output_heads` are left alone */
    uint16_t output_heads[SOCKET_COUNT + 1]; /* input-output heads, a bit for each branch */

    enum { SWITCHES_UNKNOWN, SWITCHES_PENDING, SWITCHES_SET } power;
    uint16_t sleep_pending[SOCKET_COUNT + 1]; /* a bit for each branch */
    bool left_awake;                          /* one of those may really be awake */

    /* Devices that a step left awake on purpose, for another that follows soon. */
    struct kept_awake {
        uint8_t device;
        bool surely_awake;
        nanos until;
    } kept_awake[MAX_KEPT_AWAKE];
    size_t kept_awake_count;
};

/* Both have the device put to sleep. The first is a precaution; the second is for a device that
 * may have a source or heater on, and a stop warns if it cannot be done. */
void restore_request_sleep(struct pending_restore *restore, uint8_t device);
void restore_note_left_awake(struct pending_restore *restore, uint8_t device);
/* `selected` is true for each device that a LWDAQ client selected during its turn. */
void restore_note_client(struct pending_restore *restore, const bool *selected, bool orderly);

/* The driver may have been restarted, which undoes its power switch and its heads' outputs. */
void restore_invalidate_switches(struct pending_restore *restore);
void restore_request_switches(struct pending_restore *restore);
/* The driver answers, so switches that were unknown can be set. */
void restore_note_answer(struct pending_restore *restore);

/* Follows which of the driver's devices a step selects, and leaves awake. */
void restore_note_step(struct pending_restore *restore, const struct job_list *jobs,
                       uint16_t driver, nanos now);
bool restore_is_awake(const struct pending_restore *restore, uint8_t device);
void restore_invalidate_awake(struct pending_restore *restore);
/* Requests sleep for those whose time is up. Returns when the next one's is, or NEVER. */
nanos restore_expire_awake(struct pending_restore *restore, nanos now);

bool restore_is_needed(const struct pending_restore *restore);

/* Adds the jobs for all that is pending, to a list that addresses the driver. If they do not run,
 * sleep must be requested again for their devices. */
void restore_plan(struct pending_restore *restore, struct job_list *jobs);
void restore_note_done(struct pending_restore *restore);

/* Takes over the devices that `old` had yet to put to sleep. */
void restore_inherit(struct pending_restore *restore, const struct pending_restore *old);
