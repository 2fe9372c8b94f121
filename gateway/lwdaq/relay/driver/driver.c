#include "gateway/lwdaq/relay/driver/driver.h"

#include "gateway/base/log.h"
#include "proto/bytes.h"

void driver_init(struct driver *driver, const struct driver_config *config, struct uplink *uplink)
{
    *driver = (struct driver){.config = config, .uplink = uplink};
    queue_init(&driver->queue);
    readiness_init(&driver->readiness);
}

void driver_free(struct driver *driver)
{
    reservation_break(&driver->reservation);
    queue_free(&driver->queue);
}

bool driver_has_failed(const struct driver *driver)
{
    return driver->health.state == HEALTH_FAILED || driver->uplink->health.state == HEALTH_FAILED;
}

bool driver_has_rival(const struct driver *driver)
{
    return driver->tenancy.state == TENANCY_RIVALS;
}

enum driver_state driver_state(const struct driver *driver)
{
    if (driver_has_failed(driver))
        return DRIVER_DOWN;
    if (driver->uplink->availability != RELAY_AT_HAND)
        return DRIVER_BUSY;
    return driver->health.state == HEALTH_UNTRIED ? DRIVER_DOWN : DRIVER_UP;
}

const char *driver_cause(const struct driver *driver)
{
    const struct uplink *uplink = driver->uplink;
    if (driver_has_failed(driver))
        return uplink->health.state == HEALTH_FAILED ? uplink->health.cause : driver->health.cause;
    if (uplink->availability == RELAY_WITH_GUEST)
        return "a LWDAQ client has the relay";
    if (uplink->availability == RELAY_SILENT_TO_US)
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
    settling_doubt_switches(&driver->settling);
}

void driver_answered(struct driver *driver, const struct task *work, nanos now)
{
    bool recovered = health_answer(&driver->health, work, now);
    recovered |= health_answer(&driver->uplink->health, work, now);
    if (recovered)
        log_info("driver %s at %s answers again", driver->config->name,
                 driver->config->relay->address);
}

void driver_take_marker(struct driver *driver, const uint8_t *marker, nanos now)
{
    const struct driver_config *config = driver->config;
    enum tenancy_news news = tenancy_take_look(&driver->tenancy, marker, now);
    driver->settling.holds_back = !tenancy_allows_switching(&driver->tenancy);
    if (news == NEWS_RIVAL_CAME)
        log_warning("driver %s at %s: %s", config->name, config->relay->address, RIVAL_CAUSE);
    else if (news == NEWS_RIVAL_LEFT)
        log_info("driver %s at %s: the other gateway has gone, so this one takes over",
                 config->name, config->relay->address);
    /* A restart of the driver wipes the marker, and its switches with it. */
    if (news != NEWS_NONE) {
        settling_doubt_switches(&driver->settling);
        settling_note_answer(&driver->settling);
    }
}

void driver_link_closed(struct driver *driver, nanos now)
{
    readiness_note(&driver->readiness, LINK_WAS_CLOSED, now);
    tenancy_note_link_closed(&driver->tenancy);
    reservation_break(&driver->reservation);
}

void driver_drop_claim(struct driver *driver)
{
    struct driver *partner = driver->claim.partner;
    if (!partner)
        return;
    driver->claim = partner->claim = (struct claim){0};
    uplink_wake(driver->uplink);
    uplink_wake(partner->uplink);
}

void driver_remove(struct driver *driver, struct task *task)
{
    if (driver->claim.task == task)
        driver_drop_claim(driver);
    queue_remove(&driver->queue, task);
}

void driver_end(struct driver *driver, struct task *task, enum step_outcome outcome,
                const char *cause)
{
    driver_remove(driver, task);
    task->finish(task, &(struct step_result){.outcome = outcome, .cause = cause});
}

void driver_end_needing(struct driver *driver, const bool *needed, enum step_outcome outcome,
                        const char *cause)
{
    for (struct task *task; (task = queue_find_needing(&driver->queue, needed));)
        driver_end(driver, task, outcome, cause);
}

static void charge_reservation(struct driver *driver, nanos now)
{
    nanos age = reservation_age(&driver->reservation, now);
    queue_note_spent(&driver->queue, MIN(age, KEEP_TIME), now);
}

void driver_end_reservation(struct driver *driver, nanos now)
{
    charge_reservation(driver, now);
    reservation_break(&driver->reservation);
}

bool driver_awaits_marker(const struct driver *driver)
{
    return !driver->reservation.holder && tenancy_is_undecided(&driver->tenancy);
}

bool driver_is_ready_for(const struct driver *driver, const struct task *task)
{
    enum readiness_state readiness = driver->readiness.state;
    if (driver->sender || driver_has_failed(driver))
        return false;
    if (task->switching && driver_awaits_marker(driver))
        return false;
    if (task->raw)
        return readiness == READINESS_IDLE || readiness == READINESS_BUSY;
    return readiness == READINESS_IDLE &&
           (driver->reservation.holder ||
            !(driver->tenancy.look_due || settling_is_needed(&driver->settling)));
}

struct target driver_target(const struct driver *driver, uint8_t device)
{
    return (struct target){.place = {(uint16_t)driver->config->number, device},
                           .firmware = driver->identity.firmware,
                           .held = driver->settling.switches->held[device],
                           .awake = settling_is_awake(&driver->settling, device)};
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
    settling_note_step(&driver->settling, jobs, (uint16_t)driver->config->number, now);
    if (task->chore)
        return;
    if (!task->keep)
        charge_reservation(driver, now);
    reservation_step_began(&driver->reservation, task, now);
    if (task->raw && task->reliance != LOOKS_ONLY)
        tenancy_lend_pointer(&driver->tenancy, now);
    else if (task->sealed)
        tenancy_reclaim_pointer(&driver->tenancy);
    /* It may start a job, or send any word to any head. */
    if (task->raw && writes_a_register(jobs)) {
        readiness_note(&driver->readiness, DRIVER_IS_IN_DOUBT, now);
        settling_doubt_lingering(&driver->settling);
    }
}

void driver_step_sent(struct driver *driver, const struct task *task)
{
    if (driver->sender == task)
        driver->sender = NULL;
}

static void owe_sleep_to_selected(struct driver *driver, const struct task *task,
                                  const struct job_list *jobs)
{
    for (const struct job *job = jobs->jobs; job < jobs->jobs + jobs->count; job++) {
        if (job->driver != driver->config->number || !job_writes(job, REG_DEVICE_ADDRESS))
            continue;
        if (task->chore)
            settling_owe_sleep(&driver->settling, (uint8_t)job->value);
        else
            settling_note_left_awake(&driver->settling, (uint8_t)job->value);
    }
}

static enum readiness_event event_of(enum step_outcome outcome)
{
    if (outcome == STEP_RAN)
        return STEP_WENT_WELL;
    return outcome == STEP_TIMED_OUT ? JOB_WAS_ABANDONED : DRIVER_IS_IN_DOUBT;
}

void driver_step_ended(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       const struct step_result *result)
{
    bool ran = result->outcome == STEP_RAN;
    driver_step_sent(driver, task);
    driver->steps--;
    /* A check or a raw step starts no job, so one that is running is not ours to end. */
    readiness_note(&driver->readiness,
                   task->raw && !ran ? DRIVER_IS_IN_DOUBT : event_of(result->outcome),
                   result->ended);
    if (!ran || (task->keep && !task->raw))
        owe_sleep_to_selected(driver, task, jobs);
    if (!ran && !result->worth_a_retake)
        settling_doubt_switches(&driver->settling);
    if (task->chore)
        return;
    reservation_step_ended(&driver->reservation, task, ran, result->ended);
    if (ran)
        driver_answered(driver, task, result->ended);
}
