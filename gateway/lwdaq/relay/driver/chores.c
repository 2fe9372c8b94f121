#include "gateway/lwdaq/relay/driver/chores.h"

#include "gateway/base/text.h"
#include "proto/bytes.h"

static struct driver *driver_of(struct task *chore)
{
    return CONTAINER_OF(chore, struct driver, chore);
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
        health_answer(&driver->uplink->health, NULL, now);
        note_absent(driver, bytes[0], now);
        return;
    }
    driver->identity = (struct driver_identity){bytes[0], bytes[1], bytes[2]};
    readiness_note(&driver->readiness, idle ? FOUND_IDLE : FOUND_BUSY, now);
    if (driver->readiness.state == READINESS_STUCK) {
        health_answer(&driver->uplink->health, NULL, now);
        driver_fail(driver, "the driver's job does not end, even after a reset", now);
    } else if (idle || !driver_has_failed(driver)) {
        settling_note_answer(&driver->settling);
        driver_answered(driver, NULL, now);
        if (idle && !driver->reservation.holder)
            tenancy_note_check(&driver->tenancy, now);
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
    driver->uplink->counts.resets++;
    readiness_note(&driver->readiness, RESET_WAS_SENT, result->ended);
    settling_doubt_switches(&driver->settling);
}

static bool plan_look(struct task *task, struct job_list *jobs)
{
    tenancy_plan_look(&driver_of(task)->tenancy, jobs);
    return true;
}

static void finish_look(struct task *task, struct step_result *result)
{
    if (result->outcome == STEP_RAN)
        driver_take_marker(driver_of(task), result->bytes, result->ended);
}

static bool plan_mark(struct task *task, struct job_list *jobs)
{
    tenancy_plan_mark(&driver_of(task)->tenancy, jobs);
    return true;
}

/* The next look shows whether it is there. */
static void finish_mark(struct task *task, struct step_result *result)
{
}

static bool plan_settling(struct task *task, struct job_list *jobs)
{
    settling_plan(&driver_of(task)->settling, jobs);
    return true;
}

static void finish_settling(struct task *task, struct step_result *result)
{
    if (result->outcome == STEP_RAN)
        settling_note_done(&driver_of(task)->settling);
}

static enum chore chore_due(const struct driver *driver, struct instant *instant)
{
    /* A check must not overtake the replies of a step, which may yet put the driver in doubt. */
    enum chore chore = driver->steps ? CHORE_NONE : readiness_chore(&driver->readiness, instant);
    if (chore == CHORE_CHECK)
        return chore;
    if (driver->reservation.holder)
        return CHORE_NONE;
    if (driver->readiness.state != READINESS_IDLE)
        return chore;
    if (driver->tenancy.look_due)
        return CHORE_LOOK;
    if (tenancy_must_mark(&driver->tenancy))
        return CHORE_MARK;
    return settling_is_needed(&driver->settling) ? CHORE_SETTLE : CHORE_NONE;
}

struct task *chore_next(struct driver *driver, struct instant *instant)
{
    static const struct task chores[] = {
        [CHORE_CHECK] = {.raw = true, .plan = plan_check, .finish = finish_check},
        [CHORE_RESET] = {.raw = true, .plan = plan_reset, .finish = finish_reset},
        [CHORE_LOOK] = {.raw = true, .plan = plan_look, .finish = finish_look},
        [CHORE_MARK] = {.raw = true, .plan = plan_mark, .finish = finish_mark},
        [CHORE_SETTLE] = {.plan = plan_settling, .finish = finish_settling},
    };
    enum chore chore = driver->sender ? CHORE_NONE : chore_due(driver, instant);
    if (!chore)
        return NULL;
    driver->chore = chores[chore];
    driver->chore.chore = chore;
    driver->chore.driver = driver->chore.other_driver = (uint16_t)driver->config->number;
    return &driver->chore;
}

enum chore_need chores_needed(const struct driver *driver, struct instant *instant)
{
    const struct readiness *readiness = &driver->readiness;
    bool failed = driver_has_failed(driver);
    bool check = !driver->steps && readiness_chore(readiness, instant) == CHORE_CHECK;
    bool long_unchecked = instant->now - readiness->checked_at > 2 * CHECK_INTERVAL;
    bool owed = settling_is_needed(&driver->settling) || driver->tenancy.look_due ||
                tenancy_must_mark(&driver->tenancy);
    if ((check && (failed || long_unchecked)) || (!failed && owed))
        return CHORES_PRESS;
    return check || readiness->state == READINESS_BUSY ? CHORES_WAIT : CHORES_DONE;
}
