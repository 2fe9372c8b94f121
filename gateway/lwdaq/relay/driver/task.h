/* Work for the hardware comes as tasks. A task runs one step: when its drivers are free it is asked
 * for jobs, and later it is given the bytes that they read. A step leaves nothing behind in the
 * hardware that a later one needs, unless it keeps the driver. */
#pragma once

#include "gateway/base/queue.h"
#include "gateway/lwdaq/jobs/jobs.h"

#define PAUSE_CAUSE "the gateway is stopping or reloading"
#define RIVAL_CAUSE "another gateway runs this driver, so its power and outputs are left alone"

enum step_outcome {
    STEP_RAN,
    STEP_LINK_DOWN, /* this and the next two may have had any effect */
    STEP_TIMED_OUT,
    STEP_SPOILT,        /* the link held, but the bytes cannot be trusted */
    STEP_NOT_RUN,       /* it waited too long, or its relay was paused */
    STEP_SEQUENCE_LOST, /* not run, since its driver had not been kept for it */
};

struct step_result {
    enum step_outcome outcome;
    uint8_t *bytes; /* `finish` may take them, and leave NULL */
    size_t length;
    nanos began, ended;  /* it ran between these */
    nanos stamp;         /* of a DO_STAMP job */
    const char *cause;   /* a constant text if the step was spoilt */
    bool worth_a_retake; /* it was spoilt only because a short exposure was held up */
};

/* How a task depends on the steps before it in its sequence. */
enum reliance { USES_NOTHING_LEFT, LOOKS_ONLY, USES_WHAT_WAS_LEFT };

enum chore { CHORE_NONE, CHORE_CHECK, CHORE_RESET, CHORE_LOOK, CHORE_MARK, CHORE_SETTLE };

struct task {
    uint16_t driver, other_driver; /* the same, if it needs only one */
    nanos due;
    nanos expected;
    bool urgent;    /* a request: goes ahead of periodic work, and waits a bounded time */
    bool sealed;    /* a measurement, whose bytes must be proved its own */
    bool raw;       /* touches only registers and RAM, so a job may be running */
    bool keep;      /* leaves devices awake, and the driver reserved for `sequence` */
    bool switching; /* may change power or a head's outputs, so it waits for word of a rival */
    struct sequence *sequence; /* of an operation; otherwise NULL */
    enum reliance reliance;

    /* Fills the empty list, or returns false to end the task with no call of `finish`. */
    bool (*plan)(struct task *task, struct job_list *jobs);
    /* Never called from inside task_submit or task_withdraw. May submit tasks. */
    void (*finish)(struct task *task, struct step_result *result);

    /* The relay's own. */
    enum { TASK_IDLE, TASK_QUEUED, TASK_RUNNING } state;
    enum chore chore;
    size_t heap_index;
    TAILQ_ENTRY(task) entry;
};

/* A chore that wakes no device and starts no job. */
static inline bool task_only_checks(const struct task *task)
{
    return task->chore == CHORE_CHECK || task->chore == CHORE_LOOK || task->chore == CHORE_MARK;
}
