/* All the relays of a configuration, and the queue of each driver. This is all that the engine
 * uses of this folder. */
#pragma once

#include "gateway/config/config.h"
#include "gateway/config/instrument.h"
#include "gateway/lwdaq/relay/driver/task.h"
#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/status.h"

struct driver_report {
    enum driver_state state;
    bool failed;        /* down for a cause, rather than not contacted yet */
    bool is_stuck;      /* down because its jobs keep sticking, though it is tried again */
    bool had_stuck_job; /* its last job held up the relay, and nothing else has failed since */
    bool has_rival;     /* another gateway runs it */
    const char *cause;
    uint32_t relay_version;
    uint8_t hardware_id, hardware_version, firmware;
};

struct relays;

struct relays_options {
    struct link_context links;
    const struct driver_switches *switches; /* MAX_DRIVERS of them */
    bool serve;         /* open the `listen` ports, and keep every head's outputs set */
    bool ignore_rivals; /* skip the check for other gateways */
    /* `inhibit_changed`: the driver has just failed or turned out to be run by another gateway, or
     * that is over. */
    void (*driver_changed)(void *context, uint16_t driver, bool inhibit_changed);
    void *context;
};

/* Whether the instrument's device may be an input-output head, whose outputs any word would set. */
bool may_have_outputs(const struct instrument_config *instrument);

struct relays *relays_new(const struct relays_options *options);

/* There must be no task left. */
void relays_free(struct relays *relays);

/* Takes a configuration, and ends every pause. A relay with the same fingerprint keeps its link,
 * clients and tasks; the others must be paused and idle. The old configuration may then go. */
bool relays_configure(struct relays *relays, const struct config *config, struct diag *diag);

/* Pauses the relay of this driver: ends the queued tasks that need it, lets short steps finish,
 * breaks off long ones and puts their devices to sleep. No task may be submitted for it meanwhile.
 */
void relays_pause(struct relays *relays, uint16_t driver);

/* Pauses all for good, and closes the `listen` ports and their clients. */
void relays_close(struct relays *relays);

/* These two concern only the relays that are paused. The second breaks the links of steps that are
 * still running. */
bool relays_are_idle(const struct relays *relays);
void relays_abort(struct relays *relays);

/* Names the drivers that could not be reached to put a device to sleep. */
void relays_log_left_awake(const struct relays *relays);

struct driver_report relays_status(const struct relays *relays, uint16_t number);
struct job_target relays_target(const struct relays *relays, struct device_location place);

/* Before the driver's next step, the first has the device put to sleep, and the second has the
 * driver's switches applied. */
void relays_put_to_sleep(struct relays *relays, struct device_location place);
void relays_switches_changed(struct relays *relays, uint16_t driver);

void task_submit(struct relays *relays, struct task *task);

/* Takes a task out of the queue. False if it is running, and so will finish. */
bool task_withdraw(struct relays *relays, struct task *task);

/* True if `sequence` has kept a driver for so long that other work must get in. */
bool relays_kept_too_long(const struct relays *relays, uint16_t number,
                          const struct sequence *sequence);

/* Ends the reservations of `sequence`, whose next step on each of those drivers is refused. */
void relays_break_sequence(struct relays *relays, struct sequence *sequence);

enum { NO_DRIVER = MAX_DRIVERS };

/* Ends the sequence as its caller wishes, on every driver but one. Needed before it is freed. */
void relays_end_sequence(struct relays *relays, struct sequence *sequence, unsigned except);
