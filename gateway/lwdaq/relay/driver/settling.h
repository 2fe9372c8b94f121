/* What a driver is owed before its next step: devices to put to sleep, and switches to set. */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"
#include "gateway/lwdaq/relay/driver/instant.h"
#include "gateway/lwdaq/relay/driver/switches.h"

enum { MAX_LINGERING = 32 };

struct settling {
    const struct driver_switches *switches;
    bool powers_on;        /* `power = on` */
    bool restores_outputs; /* after a driver may have been restarted */
    bool holds_back;       /* from power and from `spared`, which another gateway may have set */
    uint16_t spared[SOCKET_COUNT + 1]; /* input-output heads, a bit for each branch */

    enum { SWITCHES_IN_DOUBT, SWITCHES_OWED, SWITCHES_SET } power;
    uint16_t owed_sleep[SOCKET_COUNT + 1]; /* a bit for each branch */
    bool left_awake;                       /* one of those is more than a precaution */

    /* Devices that a step left awake on purpose, for another that follows soon. */
    struct lingering {
        uint8_t device;
        bool surely_awake;
        nanos until;
    } lingering[MAX_LINGERING];
    size_t lingering_count;
};

void settling_owe_sleep(struct settling *settling, uint8_t device);
void settling_note_left_awake(struct settling *settling, uint8_t device);
/* `selected` is true for each device that a LWDAQ client selected during its turn. */
void settling_note_guest(struct settling *settling, const bool *selected, bool orderly);

/* The driver may have been restarted, which undoes its power switch and its heads' outputs. */
void settling_doubt_switches(struct settling *settling);
void settling_owe_switches(struct settling *settling);
/* The driver answers, so what was in doubt is now owed. */
void settling_note_answer(struct settling *settling);

/* Follows which of the driver's devices a step selects, and leaves awake. */
void settling_note_step(struct settling *settling, const struct job_list *jobs, uint16_t driver,
                        nanos now);
bool settling_is_awake(const struct settling *settling, uint8_t device);
void settling_doubt_lingering(struct settling *settling);
/* Owes sleep to the lingering devices whose time is up. */
void settling_end_lingering(struct settling *settling, struct instant *instant);

bool settling_is_needed(const struct settling *settling);

/* Adds the jobs for all that is owed, to a list that addresses the driver. If they do not run,
 * their devices must be owed again. */
void settling_plan(struct settling *settling, struct job_list *jobs);
void settling_note_done(struct settling *settling);

/* Takes over the devices that `old` owed sleep to. */
void settling_inherit(struct settling *settling, const struct settling *old);
