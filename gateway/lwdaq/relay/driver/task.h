/* What the engine hands to the relay layer: tasks, and each driver's switches.
 *
 * A task runs one step. When its drivers are free it is asked for jobs, and later it is given the
 * bytes that they read. A step leaves nothing in the hardware that a later one needs, unless it
 * keeps the driver. */
#pragma once

#include "gateway/base/queue.h"
#include "gateway/lwdaq/jobs/jobs.h"
#include "proto/heads.h"

#define PAUSE_CAUSE "the gateway is stopping or reloading"
#define RIVAL_CAUSE "another gateway runs this driver, so its power and outputs are left alone"

enum step_outcome {
    STEP_RAN,
    STEP_LINK_DOWN, /* this and the next two may have had any effect */
    STEP_TIMED_OUT,
    STEP_BAD_DATA,      /* the link held, but the bytes cannot be trusted */
    STEP_NOT_RUN,       /* it waited too long, or its relay was paused */
    STEP_SEQUENCE_LOST, /* not run, since its driver had not been kept for it */
};

struct step_result {
    enum step_outcome outcome;
    uint8_t *bytes; /* `finish` may take them, and leave NULL */
    size_t length;
    nanos began, ended; /* it ran between these */
    nanos stamp;        /* of a DO_STAMP job */
    const char *cause;  /* a constant text, if the outcome is STEP_BAD_DATA */
    bool may_retake;    /* the only fault is that a short exposure was delayed */
};

/* How a task depends on the steps before it in its sequence. */
enum step_dependency {
    NEEDS_NO_PREVIOUS_STEP,
    ONLY_READS_REGISTER, /* reads a register, and changes nothing */
    NEEDS_PREVIOUS_STEP,
};

/* Tasks that the relay layer makes for itself; see maintenance.h. */
enum maintenance {
    MAINTENANCE_NONE,
    MAINTENANCE_CHECK,
    MAINTENANCE_RESET,
    MAINTENANCE_READ_MARKER,
    MAINTENANCE_WRITE_MARKER,
    MAINTENANCE_RESTORE
};

/* How long the flag `keep` reserves a driver for the caller's next step. */
#define KEEP_TIME (5 * SECOND)

enum __attribute__((packed)) reservation_status {
    RESERVATION_INTACT,
    RESERVATION_BROKEN, /* it ended against the caller's will, and no step has come since */
    RESERVATION_LOST,   /* likewise, but steps that only read a register have come since */
};

/* One caller's series of steps with `keep`. Zeroed, it has had no reservation. */
struct sequence {
    enum reservation_status status[MAX_DRIVERS];
    nanos promised_until;
};

/* The orders in which a driver keeps its periodic tasks. */
enum task_order { BY_DUE_TIME, BY_PERIOD, BY_DEADLINE, TASK_ORDERS };

struct task {
    uint16_t driver, other_driver; /* the same, if it needs only one */
    nanos due;
    nanos period;       /* of the tasks that are due, the one with the shortest goes first */
    nanos deadline;     /* after which it is overdue, and shares the time with those */
    bool link_priority; /* in a crate, it goes ahead of other drivers' steps and keeps the link */
    nanos expected;     /* how long the step should take */
    bool urgent;        /* a request: goes ahead of periodic work, and waits a bounded time */
    bool guard_ram;     /* a measurement, whose bytes the RAM guard must prove fresh */
    bool raw;           /* touches only registers and RAM, so a job may be running */
    bool keep;          /* leaves devices awake, and the driver reserved for `sequence` */
    bool switching; /* may change power or a head's outputs, so it waits for the ownership check */
    struct sequence *sequence; /* of an operation; otherwise NULL */
    enum step_dependency dependency;

    /* Fills the empty list, or returns false to end the task with no call of `finish`. */
    bool (*plan)(struct task *task, struct job_list *jobs);
    /* Never called from inside task_submit or task_withdraw. May submit tasks. */
    void (*finish)(struct task *task, struct step_result *result);

    /* Private to the relay layer. */
    enum { TASK_IDLE, TASK_QUEUED, TASK_RUNNING } state;
    enum maintenance maintenance;
    bool is_due;
    size_t heap_index[TASK_ORDERS];
    TAILQ_ENTRY(task) entry;
};

enum cycled_power { CYCLED_NOT, CYCLED_ON, CYCLED_OFF };

/* What operators have set on one driver. The engine writes it, and the relay layer applies it. */
struct driver_switches {
    bool power_off;
    bool no_switching;        /* no power is switched, whatever the rest says */
    enum cycled_power cycled; /* by a cycle; `power_off` wins */
    uint16_t sockets_off;     /* bit s: the repeater on socket s */
    struct held_outputs held[DEVICE_ADDRESSES];
};
