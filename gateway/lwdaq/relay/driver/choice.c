#include "gateway/lwdaq/relay/driver/choice.h"

/* Longer than a silent relay takes to count as down, so that a request learns which it is. */
#define MAX_WAIT (35 * SECOND)
#define RETRY_OTHER_DRIVER (20 * MILLISECOND)

void choice_expire(struct driver *driver, struct instant *instant)
{
    if (reservation_has_lapsed(&driver->reservation, instant))
        driver_end_reservation(driver, instant->now);
    for (struct task *task; (task = queue_first_request(&driver->queue)) &&
                            instant_reached(instant, task->due + MAX_WAIT);) {
        driver->uplink->counts.requests_expired++;
        driver_end(driver, task, STEP_NOT_RUN, "the driver stayed busy");
    }
}

/* A task must not hold up its own driver while its other one is out of reach, or while another
 * gateway's marker is being watched. */
static bool must_stand_aside(const struct task *task, struct driver *const *all)
{
    const struct driver *other = all[task->other_driver];
    if (task->switching && all[task->driver]->tenancy.state == TENANCY_IN_DOUBT)
        return true;
    return task->other_driver != task->driver &&
           (driver_state(other) != DRIVER_UP || other->reservation.holder);
}

/* Lets the other driver's relay know that its LWDAQ client holds up a measurement. */
static void note_waiting(const struct task *task, struct driver *const *all, nanos now)
{
    struct driver *other = all[task->other_driver];
    if (other->uplink->availability != RELAY_WITH_GUEST ||
        other->uplink == all[task->driver]->uplink)
        return;
    if (other->wanted_until <= now)
        uplink_wake(other->uplink);
    other->wanted_until = now + 10 * RETRY_OTHER_DRIVER;
}

static struct task *first_request(const struct driver *driver, struct driver *const *all)
{
    const struct sequence *holder = driver->reservation.holder;
    struct task *task = queue_first_request(&driver->queue);
    while (task && ((holder && task->sequence != holder) || must_stand_aside(task, all)))
        task = queue_next_request(task);
    return task;
}

static struct task *first_periodic(const struct driver *driver, struct instant *instant)
{
    struct task *task = queue_due_periodic(&driver->queue, instant);
    return driver->reservation.holder ? NULL : task;
}

static struct task *candidate(const struct driver *driver, struct driver *const *all,
                              struct instant *instant)
{
    struct task *request = first_request(driver, all), *periodic = first_periodic(driver, instant);
    bool owed = queue_owes_periodic(&driver->queue, instant->now);
    return periodic && (owed || !request) ? periodic : request;
}

/* Both drivers are claimed at once or not at all, and of two rivals the one due first wins, then
 * the one on the lower driver. So no ring of tasks can wait for each other. */
static void try_claim(struct task *task, struct driver *const *all, nanos now)
{
    struct driver *own = all[task->driver], *other = all[task->other_driver];
    struct instant of_other = instant_at(now);
    const struct task *rival = candidate(other, all, &of_other);
    bool beaten =
        rival && !must_stand_aside(rival, all) &&
        (rival->due < task->due || (rival->due == task->due && task->other_driver < task->driver));
    if (other->claim.task || beaten || driver_state(own) != DRIVER_UP)
        return;
    own->claim = (struct claim){task, other};
    other->claim = (struct claim){task, own};
    uplink_wake(other->uplink);
}

struct task *choice_next(struct driver *driver, struct driver *const *all, struct instant *instant)
{
    nanos retry = instant->now + RETRY_OTHER_DRIVER;
    struct task *task, *request = queue_first_request(&driver->queue);
    while ((task = first_periodic(driver, instant)) && must_stand_aside(task, all)) {
        note_waiting(task, all, instant->now);
        queue_postpone(&driver->queue, task, retry);
    }
    if (request)
        note_waiting(request, all, instant->now);

    task = driver->claim.task ? driver->claim.task : candidate(driver, all, instant);
    bool needs_two = task && task->driver != task->other_driver;
    if (needs_two && !driver->claim.task)
        try_claim(task, all, instant->now);
    /* Nothing tells this relay when the other driver comes free. */
    if (needs_two || (request && !task))
        instant_wake_at(instant, retry);
    return task;
}
