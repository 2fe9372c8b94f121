/* One driver, and the state that it shares with the other drivers behind its relay. A pointer to
 * `struct driver` is the only handle that the relay layer uses for a driver. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/lwdaq/relay/driver/ownership.h"
#include "gateway/lwdaq/relay/driver/restore.h"
#include "proto/status.h"

#define CHECK_INTERVAL SECOND

/* The time of one pass over a relay. Each deadline that is tested against it and lies ahead also
 * schedules the next pass. */
struct poll_time {
    nanos now;
    nanos wake; /* the earliest such deadline, or NEVER */
};

static inline struct poll_time poll_time_at(nanos now)
{
    return (struct poll_time){now, NEVER};
}

static inline void time_wake_at(struct poll_time *time, nanos when)
{
    if (when > time->now && when < time->wake)
        time->wake = when;
}

static inline bool time_reached(struct poll_time *time, nanos when)
{
    time_wake_at(time, when);
    return when <= time->now;
}

/* Whether a relay's link, or one driver behind it, works. An outage gets one line in the log,
 * however often it is retried. */
struct link_health {
    enum {
        HEALTH_UNTRIED,
        HEALTH_GOOD,
        HEALTH_FAILED,
        HEALTH_RECOVERING, /* answers checks again, but the same step as before may break it */
    } state;
    char cause[160];
    nanos failed_at;
    const struct task *failed_task; /* that ran as it failed; only ever compared */
};

struct relay_counts {
    uint64_t connections, steps, broken_steps, link_failures, timeouts, bad_replies;
    uint64_t requests_expired, resets, unproven_steps, late_steps;
};

/* The part of a relay that its drivers and their steps use. The rest is private to relay.c. */
struct relay_state {
    struct link *link;
    struct timer *wake; /* runs the relay's next pass */
    struct link_health health;
    enum { RELAY_AVAILABLE, RELAY_WITH_CLIENT, RELAY_NO_RESPONSE } availability;
    struct relay_counts counts;
    bool paused;

    /* For scheduler.c. */
    struct driver *drivers;
    size_t driver_count, last_served;
    nanos in_turn_credit;              /* the time owed to drivers with requests or overdue tasks */
    struct driver *const *all_drivers; /* of every relay, by number */

    /* Set by each pass, for steps.c. */
    bool contended;   /* more than one driver has work */
    nanos last_start; /* after this, only steps that do not prolong the connection start */
    nanos kept_until; /* the end of its drivers' latest reservation; 0 if there is none */

    /* Kept by steps.c. */
    TAILQ_HEAD(, step_entry) steps;     /* under way, the oldest first */
    struct active_step *exclusive_step; /* during a timed part that spans two relays */
    nanos task_began_at, worked_at;
    uint32_t last_base; /* that the gateway left in a crate's interface */
    uint32_t next_guard;
};

#define FOR_DRIVERS(each, relay)                    \
    for (struct driver * (each) = (relay)->drivers; \
         (each) < (relay)->drivers + (relay)->driver_count; (each)++)

/* Has the relay make a pass as soon as the loop turns. */
static inline void relay_wake(const struct relay_state *relay)
{
    timer_at(relay->wake, 0);
}

/* What this connection has shown of a driver: that it is there, and that no job is running. Another
 * client may change anything between two connections. */
struct driver_readiness {
    enum readiness_state {
        READINESS_UNKNOWN,
        READINESS_ABSENT,
        READINESS_BUSY,       /* with a job that no step waits for */
        READINESS_JUST_RESET, /* to end that job */
        READINESS_STUCK,      /* the job outlived the reset */
        READINESS_IDLE,
    } state;
    nanos check_due, checked_at;
    nanos reset_due; /* NEVER unless a job was found running */
};

enum readiness_event {
    LINK_WAS_CLOSED,
    DRIVER_NEEDS_CHECK, /* on a new connection, or after a broken step or a raw write */
    JOB_WAS_ABANDONED,
    STEP_SUCCEEDED,
    FOUND_ABSENT,
    FOUND_BUSY,
    FOUND_IDLE,
    RESET_WAS_SENT,
};

/* The tasks that wait for a driver. Requests go first, but periodic work that is due then gets as
 * much time as they took. */
struct task_queue {
    TAILQ_HEAD(, task) requests; /* the oldest first */
    /* A periodic task is in the first heap until it is due, and then in both of the others. */
    struct task_heap {
        struct task **tasks;
        size_t count, capacity;
    } heaps[TASK_ORDERS];
    nanos overdue_credit; /* the time for which others have gone ahead of an overdue task */
    bool request_ran_last;
    bool lent_last; /* its last step was from the queue of another driver */
    nanos periodic_until;
};

/* NULL if that heap is empty. */
static inline struct task *queue_first(const struct task_queue *queue, enum task_order order)
{
    return queue->heaps[order].count ? queue->heaps[order].tasks[0] : NULL;
}

/* The flag `keep`: the driver stays reserved between the steps of one caller's sequence. */
struct driver_reservation {
    struct sequence *holder; /* NULL if there is none, and then the rest is zero */
    uint16_t driver;
    nanos since;
    nanos until; /* NEVER while one of the holder's steps runs */
};

/* A task that needs two drivers holds a claim on both until it starts. */
struct driver_claim {
    struct task *task; /* or NULL */
    struct driver *partner;
};

struct driver {
    const struct driver_config *config;
    struct relay_state *relay;
    uint8_t hardware_id, hardware_version, firmware; /* as the latest check read them */

    struct task_queue queue;
    struct driver_claim claim;
    struct driver_reservation reservation;
    struct driver_readiness readiness;
    struct pending_restore restore;
    struct driver_ownership ownership;
    struct link_health health;
    /* Jobs that held up the relay until they were reset, with no measurement between them. */
    unsigned stuck_jobs;
    nanos stuck_job_reset_at; /* the latest of them */
    bool had_stuck_job;       /* and no measurement or other kind of failure since */

    struct task maintenance_task;
    const struct task *sender; /* whose step still has jobs to send; or NULL */
    size_t steps;              /* that one, and those whose replies are on their way */
    nanos wanted_until;        /* by a task on another relay, as of its last try */
};

/* `running` may be NULL. Returns true if an outage has begun. */
bool health_fail(struct link_health *health, const char *cause, const struct task *running,
                 nanos now);
/* `work` has run; NULL after a mere check. Returns true if an outage has ended. */
bool health_answer(struct link_health *health, const struct task *work, nanos now);

void readiness_note(struct driver_readiness *readiness, enum readiness_event event, nanos now);

/* False if the task, which is about to start, would go on with a sequence that lost its driver. */
bool sequence_may_go_on(const struct task *task, nanos now);
/* Ends the reservation, if there is one, and marks that in its holder's sequence. */
void reservation_break(struct driver_reservation *reservation);
/* Likewise, and counts the time that it lasted as time spent on requests. */
void driver_end_reservation(struct driver *driver, nanos now);
/* Requests have had the driver for this long, so periodic work gets as long. */
void driver_note_request_time(struct driver *driver, nanos spent, nanos now);

void driver_init(struct driver *driver, const struct driver_config *config,
                 struct relay_state *relay);
void driver_free(struct driver *driver);

enum driver_state driver_state(const struct driver *driver);
bool driver_has_failed(const struct driver *driver);
bool driver_has_rival(const struct driver *driver);
/* Its jobs keep sticking. It answers after each reset and is tried again, but counts as down. */
bool driver_is_stuck(const struct driver *driver);
/* It is up, or would be if it were not stuck. */
bool driver_is_reachable(const struct driver *driver);
/* Empty if it is up, and no other gateway runs it. */
const char *driver_cause(const struct driver *driver);
bool driver_is_ready_for(const struct driver *driver, const struct task *task);

/* These two log the start and the end of an outage. `work` is as for health_answer. */
void driver_fail(struct driver *driver, const char *cause, nanos now);
void driver_answered(struct driver *driver, const struct task *work, nanos now);
/* A reset has ended a job that held up the relay. */
void driver_note_stuck_job(struct driver *driver, nanos now);

/* Each is called on both drivers of a step that needs two. */
void driver_step_began(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       nanos now);
void driver_step_sent(struct driver *driver, const struct task *task);
void driver_step_ended(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       const struct step_result *result);
