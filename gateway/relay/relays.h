/* All the relays of a configuration: their links, and the queue of each driver.
 *
 * Work comes as tasks. A task runs one step: when its drivers are free it is asked for jobs, and
 * later it is given the bytes that they read. A step leaves nothing behind in the hardware that
 * a later one needs, unless it keeps the driver. */
#pragma once

#include "gateway/jobs/jobs.h"
#include "gateway/relay/dialer.h"
#include "proto/status.h"

/* How long a driver stays reserved for a caller's next step. */
#define KEEP_TIME (5 * SECOND)

#define PAUSE_CAUSE "the gateway is stopping or reloading"

enum step_outcome {
    STEP_RAN,
    STEP_LINK_DOWN, /* this and the next may have had any effect */
    STEP_TIMED_OUT,
    STEP_NOT_RUN, /* it waited too long, or the relays were paused */
};

struct step_result {
    enum step_outcome outcome;
    uint8_t *bytes; /* `finish` may take them, and leave NULL */
    size_t length;
    nanos stamp; /* of a DO_STAMP job */
    const char *cause;
};

struct task {
    uint16_t driver, other_driver; /* the same, if it needs only one */
    nanos due;
    nanos expected;
    bool urgent;        /* a request: goes ahead of periodic work, and waits a bounded time */
    bool raw;           /* touches only registers and RAM, so a job may be running */
    bool keep;          /* leaves devices awake, and the driver reserved for `caller` */
    const void *caller; /* or NULL */

    /* Fills the empty list, or returns false to end the task with no call of `finish`. */
    bool (*plan)(struct task *task, struct job_list *jobs);
    /* Never called from inside task_submit or task_withdraw. May submit tasks. */
    void (*finish)(struct task *task, struct step_result *result);

    bool resumes; /* set for `plan`: the driver was still reserved for `caller` */

    /* The queue's own. */
    enum { TASK_IDLE, TASK_QUEUED, TASK_RUNNING } state;
    size_t heap_index;
    TAILQ_ENTRY(task) entry;
};

/* What operators have set on one driver. The engine writes it; the queue obeys it. */
struct driver_switches {
    bool power_off;
    uint16_t sockets_off;           /* bit s: the repeater on socket s */
    uint8_t held[DEVICE_ADDRESSES]; /* logic outputs */
};

struct card_status {
    enum driver_state state;
    bool failed; /* down for a cause, rather than not contacted yet */
    const char *cause;
    uint32_t relay_version;
    uint8_t hardware_id, hardware_version, firmware;
};

struct relays;

struct relays_plan {
    struct link_context links;
    const struct driver_switches *switches; /* MAX_DRIVERS of them */
    bool serve; /* open the `listen` ports, and keep every head's outputs set */
    /* `failed_changed`: the driver has just failed, or come back. */
    void (*driver_changed)(void *context, uint16_t driver, bool failed_changed);
    void *context;
};

struct relays *relays_new(const struct relays_plan *plan);

/* There must be no task left. */
void relays_free(struct relays *relays);

/* Whether the `listen` ports that `config` adds are free. */
bool relays_can_listen(struct relays *relays, const struct config *config, struct diag *diag);

/* Takes a configuration, while paused or new, and goes on. A relay that has not changed keeps its
 * link, state and clients. The old configuration may be freed afterwards. */
bool relays_configure(struct relays *relays, const struct config *config, struct diag *diag);

/* Ends the queued tasks, lets short steps finish, unwinds long ones and puts their devices to
 * sleep. `for_good` also closes the `listen` ports and their clients. */
void relays_pause(struct relays *relays, bool for_good);
bool relays_are_quiet(const struct relays *relays);

/* Breaks the links of steps that are still running after a pause. */
void relays_abort(struct relays *relays);
void relays_resume(struct relays *relays);

/* Names the drivers that could not be reached to put a device to sleep. */
void relays_log_left_awake(const struct relays *relays);

struct card_status relays_status(const struct relays *relays, uint16_t driver);
struct target relays_target(const struct relays *relays, struct place place);

/* Has the device put to sleep before the driver's next step. */
void relays_settle(struct relays *relays, struct place place);

void task_submit(struct relays *relays, struct task *task);

/* Takes a task out of the queue. False if it is running, and so will finish. */
bool task_withdraw(struct relays *relays, struct task *task);

/* True if `caller` has kept a driver for so long that other work must get in. */
bool relays_kept_too_long(const struct relays *relays, uint16_t driver, const void *caller);

enum { NO_DRIVER = MAX_DRIVERS };

/* Ends the reservations of `caller`, but for that of one driver. */
void relays_release(struct relays *relays, const void *caller, unsigned except);
