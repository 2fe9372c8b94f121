#include "gateway/lwdaq/relay/driver/driver.h"

#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define RECOVERY_TIME (5 * SECOND)
#define STUCK_TIME (15 * SECOND) /* longer than one try of a measurement and the rest after it */
#define FOREIGN_JOB_TIME (2 * SECOND)
#define POLL_FOREIGN_JOB (20 * MILLISECOND)

/* ---- Health ---- */

bool health_fail(struct link_health *health, const char *cause, const struct task *running,
                 nanos now)
{
    bool begun = health->state == HEALTH_UNTRIED || health->state == HEALTH_GOOD;
    health->state = HEALTH_FAILED;
    health->failed_at = now;
    text_format(health->cause, sizeof health->cause, "%s", cause);
    if (running)
        health->failed_task = running;
    return begun;
}

bool health_answer(struct link_health *health, const struct task *work, nanos now)
{
    /* Work may have been on its way since before the failure, so only a check counts. */
    if (health->state == HEALTH_FAILED && !work)
        health->state = HEALTH_RECOVERING;
    if (health->state == HEALTH_UNTRIED)
        health->state = HEALTH_GOOD;
    bool proven = work && (!health->failed_task || work == health->failed_task);
    if (health->state != HEALTH_RECOVERING || (!proven && now - health->failed_at < RECOVERY_TIME))
        return false;
    *health = (struct link_health){.state = HEALTH_GOOD};
    return true;
}

/* ---- Readiness ---- */

static enum readiness_state next_state(enum readiness_state state, enum readiness_event event)
{
    switch (event) {
    case STEP_SUCCEEDED:
        return state;
    case FOUND_ABSENT:
        return READINESS_ABSENT;
    case FOUND_BUSY:
        return state == READINESS_JUST_RESET ? READINESS_STUCK : READINESS_BUSY;
    case FOUND_IDLE:
        return READINESS_IDLE;
    case RESET_WAS_SENT:
        return READINESS_JUST_RESET;
    default:
        return READINESS_UNKNOWN;
    }
}

static nanos next_check(const struct driver_readiness *readiness, enum readiness_event event,
                        nanos now)
{
    /* Neither moves the check. After a close, that check is what reopens the link. */
    if (event == LINK_WAS_CLOSED || (event == STEP_SUCCEEDED && readiness->state != READINESS_IDLE))
        return readiness->check_due;
    if (readiness->state == READINESS_UNKNOWN || readiness->state == READINESS_JUST_RESET)
        return 0;
    return now + (readiness->state == READINESS_BUSY ? POLL_FOREIGN_JOB : CHECK_INTERVAL);
}

static nanos next_reset(const struct driver_readiness *readiness, enum readiness_event event,
                        nanos now)
{
    if (event == JOB_WAS_ABANDONED)
        return 0; /* the job is ours, so there is no need to wait for it */
    if (event == FOUND_BUSY)
        return MIN(readiness->reset_due, now + FOREIGN_JOB_TIME);
    return event == FOUND_IDLE || event == RESET_WAS_SENT ? NEVER : readiness->reset_due;
}

void readiness_note(struct driver_readiness *readiness, enum readiness_event event, nanos now)
{
    readiness->state = next_state(readiness->state, event);
    readiness->check_due = next_check(readiness, event, now);
    readiness->reset_due = next_reset(readiness, event, now);
    if (event == FOUND_ABSENT || event == FOUND_BUSY || event == FOUND_IDLE)
        readiness->checked_at = now;
}

/* ---- Reservations ---- */

/* After the promised time, a step that needs nothing from before may start something new. */
bool sequence_may_go_on(const struct task *task, nanos now)
{
    if (!task->sequence)
        return true;
    enum reservation_status *status = &task->sequence->status[task->driver];
    if (*status == RESERVATION_INTACT)
        return true;
    if (task->dependency == NEEDS_PREVIOUS_STEP ||
        (*status == RESERVATION_BROKEN && now < task->sequence->promised_until))
        return false;
    *status = task->dependency == ONLY_READS_REGISTER ? RESERVATION_LOST : RESERVATION_INTACT;
    return true;
}

static void reservation_step_began(struct driver_reservation *reservation, const struct task *task,
                                   nanos now)
{
    if (!task->keep) {
        *reservation = (struct driver_reservation){0};
        return;
    }
    *reservation =
        (struct driver_reservation){.holder = task->sequence,
                                    .driver = task->driver,
                                    .since = reservation->holder ? reservation->since : now,
                                    .until = NEVER};
}

static void reservation_step_ended(struct driver_reservation *reservation, const struct task *task,
                                   bool ran, nanos now)
{
    if (!task->keep)
        return;
    bool still_held = reservation->holder == task->sequence;
    enum reservation_status *status = &task->sequence->status[task->driver];
    if (ran && *status != RESERVATION_LOST)
        task->sequence->promised_until = now + KEEP_TIME;
    /* The failure itself tells the caller that its sequence is over. */
    if (!ran && *status == RESERVATION_BROKEN)
        *status = RESERVATION_INTACT;
    if (still_held && ran)
        reservation->until = now + KEEP_TIME;
    else if (still_held)
        *reservation = (struct driver_reservation){0};
}

void reservation_break(struct driver_reservation *reservation)
{
    if (reservation->holder &&
        reservation->holder->status[reservation->driver] == RESERVATION_INTACT)
        reservation->holder->status[reservation->driver] = RESERVATION_BROKEN;
    *reservation = (struct driver_reservation){0};
}

void driver_note_request_time(struct driver *driver, nanos spent, nanos now)
{
    driver->queue.periodic_until = MAX(driver->queue.periodic_until, now + spent);
}

static void charge_reservation(struct driver *driver, nanos now)
{
    nanos age = driver->reservation.holder ? now - driver->reservation.since : 0;
    driver_note_request_time(driver, MIN(age, KEEP_TIME), now);
}

void driver_end_reservation(struct driver *driver, nanos now)
{
    charge_reservation(driver, now);
    reservation_break(&driver->reservation);
}

/* ---- The driver as a whole ---- */

void driver_init(struct driver *driver, const struct driver_config *config,
                 struct relay_state *relay)
{
    *driver = (struct driver){.config = config, .relay = relay, .readiness.reset_due = NEVER};
    TAILQ_INIT(&driver->queue.requests);
}

void driver_free(struct driver *driver)
{
    reservation_break(&driver->reservation);
    for (size_t order = 0; order < TASK_ORDERS; order++)
        free(driver->queue.heaps[order].tasks);
}

bool driver_has_failed(const struct driver *driver)
{
    return driver->health.state == HEALTH_FAILED || driver->relay->health.state == HEALTH_FAILED;
}

bool driver_has_rival(const struct driver *driver)
{
    return driver->ownership.state == OWNERSHIP_RIVAL;
}

bool driver_is_stuck(const struct driver *driver)
{
    return driver->stuck_jobs > 1 && clock_now() - driver->stuck_job_reset_at < STUCK_TIME;
}

bool driver_is_reachable(const struct driver *driver)
{
    return !driver_has_failed(driver) && driver->relay->availability == RELAY_AVAILABLE &&
           driver->health.state != HEALTH_UNTRIED;
}

enum driver_state driver_state(const struct driver *driver)
{
    if (driver_has_failed(driver) || driver_is_stuck(driver))
        return DRIVER_DOWN;
    if (driver->relay->availability != RELAY_AVAILABLE)
        return DRIVER_BUSY;
    return driver->health.state == HEALTH_UNTRIED ? DRIVER_DOWN : DRIVER_UP;
}

const char *driver_cause(const struct driver *driver)
{
    const struct relay_state *relay = driver->relay;
    if (driver_is_stuck(driver))
        return "its jobs do not end, and each needs a reset";
    if (driver_has_failed(driver))
        return relay->health.state == HEALTH_FAILED ? relay->health.cause : driver->health.cause;
    if (relay->availability == RELAY_WITH_CLIENT)
        return "a LWDAQ client has the relay";
    if (relay->availability == RELAY_NO_RESPONSE)
        return "the relay accepts but does not answer; it may be serving another client";
    if (driver_has_rival(driver))
        return RIVAL_CAUSE;
    return driver->health.state == HEALTH_UNTRIED ? "not contacted yet" : "";
}

void driver_fail(struct driver *driver, const char *cause, nanos now)
{
    if (health_fail(&driver->health, cause, NULL, now))
        log_warning("driver %s at %s: link-down: %s", driver->config->name,
                    driver->config->relay->address, cause);
    driver->had_stuck_job = false;
    restore_invalidate_switches(&driver->restore);
}

void driver_answered(struct driver *driver, const struct task *work, nanos now)
{
    bool recovered = health_answer(&driver->health, work, now);
    recovered |= health_answer(&driver->relay->health, work, now);
    if (recovered)
        log_info("driver %s at %s answers again", driver->config->name,
                 driver->config->relay->address);
}

void driver_note_stuck_job(struct driver *driver, nanos now)
{
    bool follows_another = driver->stuck_jobs && now - driver->stuck_job_reset_at < STUCK_TIME;
    driver->stuck_jobs = follows_another ? driver->stuck_jobs + 1 : 1;
    driver->stuck_job_reset_at = now;
    driver->had_stuck_job = true;
}

bool driver_is_ready_for(const struct driver *driver, const struct task *task)
{
    enum readiness_state readiness = driver->readiness.state;
    if (driver->sender || driver_has_failed(driver))
        return false;
    if (task->switching && !driver->reservation.holder &&
        ownership_is_undecided(&driver->ownership))
        return false;
    if (task->raw)
        return readiness == READINESS_IDLE || readiness == READINESS_BUSY;
    return readiness == READINESS_IDLE &&
           (driver->reservation.holder ||
            !(driver->ownership.read_due || restore_is_needed(&driver->restore)));
}

static bool writes_a_register(const struct job_list *jobs)
{
    for (size_t i = 0; i < jobs->count; i++)
        if (jobs->jobs[i].kind == DO_WRITE && jobs->jobs[i].width == 1)
            return true;
    return false;
}

void driver_step_began(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       nanos now)
{
    driver->sender = task;
    driver->steps++;
    restore_note_step(&driver->restore, jobs, (uint16_t)driver->config->number, now);
    if (task->maintenance)
        return;
    if (!task->keep)
        charge_reservation(driver, now);
    reservation_step_began(&driver->reservation, task, now);
    if (task->raw && task->dependency != ONLY_READS_REGISTER)
        ownership_note_pointer_in_use(&driver->ownership, now);
    else if (task->guard_ram)
        ownership_note_pointer_free(&driver->ownership);
    /* A raw write may start a job, or send any word to any head. */
    if (task->raw && writes_a_register(jobs)) {
        readiness_note(&driver->readiness, DRIVER_NEEDS_CHECK, now);
        restore_invalidate_awake(&driver->restore);
    }
}

void driver_step_sent(struct driver *driver, const struct task *task)
{
    if (driver->sender == task)
        driver->sender = NULL;
}

static void request_sleep_of_selected(struct driver *driver, const struct task *task,
                                      const struct job_list *jobs)
{
    for (const struct job *job = jobs->jobs; job < jobs->jobs + jobs->count; job++) {
        if (job->driver != driver->config->number || !job_writes(job, REG_DEVICE_ADDRESS))
            continue;
        if (task->maintenance)
            restore_request_sleep(&driver->restore, (uint8_t)job->value);
        else
            restore_note_left_awake(&driver->restore, (uint8_t)job->value);
    }
}

static enum readiness_event event_of(enum step_outcome outcome)
{
    if (outcome == STEP_RAN)
        return STEP_SUCCEEDED;
    return outcome == STEP_TIMED_OUT ? JOB_WAS_ABANDONED : DRIVER_NEEDS_CHECK;
}

void driver_step_ended(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       const struct step_result *result)
{
    bool ran = result->outcome == STEP_RAN;
    driver_step_sent(driver, task);
    driver->steps--;
    /* A check or a raw step starts no job, so one that is running is not ours to end. */
    readiness_note(&driver->readiness,
                   task->raw && !ran ? DRIVER_NEEDS_CHECK : event_of(result->outcome),
                   result->ended);
    if (!ran || (task->keep && !task->raw))
        request_sleep_of_selected(driver, task, jobs);
    if (!ran && !result->may_retake)
        restore_invalidate_switches(&driver->restore);
    if (task->maintenance)
        return;
    reservation_step_ended(&driver->reservation, task, ran, result->ended);
    if (ran && !task->raw && !task->switching) {
        driver->stuck_jobs = 0;
        driver->had_stuck_job = false;
    }
    if (ran)
        driver_answered(driver, task, result->ended);
}
