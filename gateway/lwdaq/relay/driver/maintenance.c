#include "gateway/lwdaq/relay/driver/maintenance.h"

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

static struct driver *driver_of(struct task *task)
{
    return CONTAINER_OF(task, struct driver, maintenance_task);
}

static bool plan_check(struct task *task, struct job_list *jobs)
{
    jobs_read(jobs, REG_HARDWARE_ID);
    jobs_read(jobs, REG_HARDWARE_VERSION);
    jobs_read(jobs, REG_FIRMWARE_VERSION);
    jobs_read(jobs, REG_JOB);
    return true;
}

static void note_absent(struct driver *driver, uint8_t id, nanos now)
{
    char cause[120];
    readiness_note(&driver->readiness, FOUND_ABSENT, now);
    driver_fail(
        driver,
        text_format(cause, sizeof cause,
                    "no driver answers (hardware id %u); check that it is there, and its base", id),
        now);
}

static void finish_check(struct task *task, struct step_result *result)
{
    struct driver *driver = driver_of(task);
    const uint8_t *bytes = result->bytes;
    nanos now = result->ended;
    if (result->outcome != STEP_RAN)
        return;
    bool present = is_driver_id(bytes[0]), idle = bytes[3] == JOB_NULL;
    if (!present) {
        health_answer(&driver->relay->health, NULL, now);
        note_absent(driver, bytes[0], now);
        return;
    }
    driver->hardware_id = bytes[0];
    driver->hardware_version = bytes[1];
    driver->firmware = bytes[2];
    readiness_note(&driver->readiness, idle ? FOUND_IDLE : FOUND_BUSY, now);
    if (driver->readiness.state == READINESS_STUCK) {
        health_answer(&driver->relay->health, NULL, now);
        driver_fail(driver, "the driver's job does not end, even after a reset", now);
    } else if (idle || !driver_has_failed(driver)) {
        restore_note_answer(&driver->restore);
        driver_answered(driver, NULL, now);
        if (idle && !driver->reservation.holder)
            ownership_note_check(&driver->ownership, now);
    }
}

static bool plan_reset(struct task *task, struct job_list *jobs)
{
    jobs_write(jobs, REG_SOFTWARE_RESET, 1, 1);
    return true;
}

static void finish_reset(struct task *task, struct step_result *result)
{
    struct driver *driver = driver_of(task);
    if (result->outcome != STEP_RAN)
        return;
    driver->relay->counts.resets++;
    /* Another client's job is waited for, and one that a pause broke off costs no link. */
    if (driver->readiness.reset_due == 0 && driver->relay->health.state != HEALTH_GOOD)
        driver_note_stuck_job(driver, result->ended);
    readiness_note(&driver->readiness, RESET_WAS_SENT, result->ended);
    restore_invalidate_switches(&driver->restore);
}

static bool plan_read_marker(struct task *task, struct job_list *jobs)
{
    ownership_plan_read(&driver_of(task)->ownership, jobs);
    return true;
}

static void finish_read_marker(struct task *task, struct step_result *result)
{
    if (result->outcome != STEP_RAN)
        return;
    struct driver *driver = driver_of(task);
    const struct driver_config *config = driver->config;
    enum ownership_change change =
        ownership_take_marker(&driver->ownership, result->bytes, result->ended);
    driver->restore.rival_possible = !ownership_allows_switching(&driver->ownership);
    if (change == CHANGE_RIVAL_CAME)
        log_warning("driver %s at %s: %s", config->name, config->relay->address, RIVAL_CAUSE);
    else if (change == CHANGE_RIVAL_LEFT)
        log_info("driver %s at %s: the other gateway has gone, so this one takes over",
                 config->name, config->relay->address);
    /* A restart of the driver wipes the marker, and its switches with it. */
    if (change != CHANGE_NONE) {
        restore_invalidate_switches(&driver->restore);
        restore_note_answer(&driver->restore);
    }
}

static bool plan_write_marker(struct task *task, struct job_list *jobs)
{
    ownership_plan_write(&driver_of(task)->ownership, jobs);
    return true;
}

/* The next read of the marker shows whether it was written. */
static void finish_write_marker(struct task *task, struct step_result *result)
{
}

static bool plan_restore(struct task *task, struct job_list *jobs)
{
    restore_plan(&driver_of(task)->restore, jobs);
    return true;
}

static void finish_restore(struct task *task, struct step_result *result)
{
    if (result->outcome == STEP_RAN)
        restore_note_done(&driver_of(task)->restore);
}

/* A check, a reset or neither. */
static enum maintenance check_or_reset_due(const struct driver_readiness *readiness,
                                           struct poll_time *time)
{
    if (time_reached(time, readiness->check_due))
        return MAINTENANCE_CHECK;
    bool waited_enough = readiness->state == READINESS_BUSY && readiness->reset_due <= time->now;
    return waited_enough ? MAINTENANCE_RESET : MAINTENANCE_NONE;
}

static enum maintenance maintenance_due(const struct driver *driver, struct poll_time *time)
{
    /* A check must not overtake the replies of a step, which may yet fail. */
    enum maintenance kind =
        driver->steps ? MAINTENANCE_NONE : check_or_reset_due(&driver->readiness, time);
    if (kind == MAINTENANCE_CHECK)
        return kind;
    if (driver->reservation.holder)
        return MAINTENANCE_NONE;
    if (driver->readiness.state != READINESS_IDLE)
        return kind;
    if (driver->ownership.read_due)
        return MAINTENANCE_READ_MARKER;
    if (ownership_must_mark(&driver->ownership))
        return MAINTENANCE_WRITE_MARKER;
    return restore_is_needed(&driver->restore) ? MAINTENANCE_RESTORE : MAINTENANCE_NONE;
}

struct task *maintenance_next(struct driver *driver, struct poll_time *time)
{
    static const struct task tasks[] = {
        [MAINTENANCE_CHECK] = {.raw = true, .plan = plan_check, .finish = finish_check},
        [MAINTENANCE_RESET] = {.raw = true, .plan = plan_reset, .finish = finish_reset},
        [MAINTENANCE_READ_MARKER] = {.raw = true,
                                     .plan = plan_read_marker,
                                     .finish = finish_read_marker},
        [MAINTENANCE_WRITE_MARKER] = {.raw = true,
                                      .plan = plan_write_marker,
                                      .finish = finish_write_marker},
        [MAINTENANCE_RESTORE] = {.plan = plan_restore, .finish = finish_restore},
    };
    enum maintenance kind = driver->sender ? MAINTENANCE_NONE : maintenance_due(driver, time);
    if (!kind)
        return NULL;
    driver->maintenance_task = tasks[kind];
    driver->maintenance_task.maintenance = kind;
    driver->maintenance_task.driver = driver->maintenance_task.other_driver =
        (uint16_t)driver->config->number;
    return &driver->maintenance_task;
}

enum maintenance_need maintenance_needed(const struct driver *driver, struct poll_time *time)
{
    const struct driver_readiness *readiness = &driver->readiness;
    bool failed = driver_has_failed(driver);
    bool check = !driver->steps && check_or_reset_due(readiness, time) == MAINTENANCE_CHECK;
    bool long_unchecked = time->now - readiness->checked_at > 2 * CHECK_INTERVAL;
    bool pending = restore_is_needed(&driver->restore) || driver->ownership.read_due ||
                   ownership_must_mark(&driver->ownership);
    if ((check && (failed || long_unchecked)) || (!failed && pending))
        return MAINTENANCE_URGENT;
    return check || readiness->state == READINESS_BUSY ? MAINTENANCE_DUE : MAINTENANCE_NOT_DUE;
}
