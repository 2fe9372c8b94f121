#include "gateway/lwdaq/relay/scheduler.h"

#include "gateway/lwdaq/relay/steps.h"
#include "proto/bytes.h"

/* Longer than a silent relay takes to count as down, so that a request learns which it is. */
#define MAX_WAIT (35 * SECOND)
#define RETRY_OTHER_DRIVER (20 * MILLISECOND)

/* ---- The queue ---- */

static void heap_place(struct task_queue *queue, size_t index, struct task *task)
{
    queue->heap[index] = task;
    task->heap_index = index;
}

/* Moves `task` from the hole at `index` to where it belongs. */
static void heap_sift(struct task_queue *queue, size_t index, struct task *task)
{
    struct task *const *heap = queue->heap;
    for (; index > 0 && task->due < heap[(index - 1) / 2]->due; index = (index - 1) / 2)
        heap_place(queue, index, heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < queue->heap_count; index = child) {
        if (child + 1 < queue->heap_count && heap[child + 1]->due < heap[child]->due)
            child++;
        if (heap[child]->due >= task->due)
            break;
        heap_place(queue, index, heap[child]);
    }
    heap_place(queue, index, task);
}

void scheduler_add(struct driver *driver, struct task *task, nanos now)
{
    struct task_queue *queue = &driver->queue;
    task->state = TASK_QUEUED;
    if (task->urgent) {
        task->due = now;
        TAILQ_INSERT_TAIL(&queue->requests, task, entry);
        return;
    }
    if (queue->heap_count == queue->heap_capacity) {
        queue->heap_capacity = MAX(queue->heap_capacity * 2, 8);
        queue->heap = xrealloc(queue->heap, queue->heap_capacity, sizeof(struct task *));
    }
    heap_sift(queue, queue->heap_count++, task);
}

static struct task *queue_due_periodic(const struct task_queue *queue, struct poll_time *time)
{
    return queue->heap_count && time_reached(time, queue->heap[0]->due) ? queue->heap[0] : NULL;
}

static bool needs(const struct task *task, const bool *drivers)
{
    return drivers[task->driver] || drivers[task->other_driver];
}

static struct task *queue_find_needing(const struct task_queue *queue, const bool *drivers)
{
    struct task *task;
    TAILQ_FOREACH (task, &queue->requests, entry)
        if (needs(task, drivers))
            return task;
    for (size_t i = queue->heap_count; i-- > 0;)
        if (needs(queue->heap[i], drivers))
            return queue->heap[i];
    return NULL;
}

void scheduler_drop_claim(struct driver *driver)
{
    struct driver *partner = driver->claim.partner;
    if (!partner)
        return;
    driver->claim = partner->claim = (struct driver_claim){0};
    relay_wake(driver->relay);
    relay_wake(partner->relay);
}

void scheduler_remove(struct driver *driver, struct task *task)
{
    if (driver->claim.task == task)
        scheduler_drop_claim(driver);
    struct task_queue *queue = &driver->queue;
    if (task->urgent)
        TAILQ_REMOVE(&queue->requests, task, entry);
    else if (task->heap_index < --queue->heap_count)
        heap_sift(queue, task->heap_index, queue->heap[queue->heap_count]);
    task->state = TASK_IDLE;
}

static void end_task(struct driver *driver, struct task *task, enum step_outcome outcome,
                     const char *cause)
{
    scheduler_remove(driver, task);
    task->finish(task, &(struct step_result){.outcome = outcome, .cause = cause});
}

void scheduler_end_needing(struct driver *driver, const bool *needed, enum step_outcome outcome,
                           const char *cause)
{
    for (struct task *task; (task = queue_find_needing(&driver->queue, needed));)
        end_task(driver, task, outcome, cause);
}

bool scheduler_has_due_task(const struct driver *driver, nanos now)
{
    struct poll_time time = poll_time_at(now);
    return !TAILQ_EMPTY(&driver->queue.requests) || queue_due_periodic(&driver->queue, &time);
}

/* ---- The next task of one driver ---- */

/* Ends the reservation and the requests that have waited too long. */
static void expire_waits(struct driver *driver, struct poll_time *time)
{
    if (driver->reservation.holder && time_reached(time, driver->reservation.until))
        driver_end_reservation(driver, time->now);
    for (struct task *task; (task = TAILQ_FIRST(&driver->queue.requests)) &&
                            time_reached(time, task->due + MAX_WAIT);) {
        driver->relay->counts.requests_expired++;
        end_task(driver, task, STEP_NOT_RUN, "the driver stayed busy");
    }
}

/* A task must not hold up its own driver while its other one is out of reach, or while another
 * gateway's marker is being watched. */
static bool is_blocked(const struct task *task, struct driver *const *all)
{
    const struct driver *other = all[task->other_driver];
    if (task->switching && all[task->driver]->ownership.state == OWNERSHIP_FOREIGN_MARKER)
        return true;
    return task->other_driver != task->driver &&
           (driver_state(other) != DRIVER_UP || other->reservation.holder);
}

/* Lets the other driver's relay know that its LWDAQ client holds up a measurement. */
static void note_waiting(const struct task *task, struct driver *const *all, nanos now)
{
    struct driver *other = all[task->other_driver];
    if (other->relay->availability != RELAY_WITH_CLIENT || other->relay == all[task->driver]->relay)
        return;
    if (other->wanted_until <= now)
        relay_wake(other->relay);
    other->wanted_until = now + 10 * RETRY_OTHER_DRIVER;
}

static struct task *first_request(const struct driver *driver, struct driver *const *all)
{
    const struct sequence *holder = driver->reservation.holder;
    struct task *task = TAILQ_FIRST(&driver->queue.requests);
    while (task && ((holder && task->sequence != holder) || is_blocked(task, all)))
        task = TAILQ_NEXT(task, entry);
    return task;
}

static struct task *first_periodic(const struct driver *driver, struct poll_time *time)
{
    struct task *task = queue_due_periodic(&driver->queue, time);
    return driver->reservation.holder ? NULL : task;
}

static struct task *candidate(const struct driver *driver, struct driver *const *all,
                              struct poll_time *time)
{
    struct task *request = first_request(driver, all), *periodic = first_periodic(driver, time);
    bool periodic_first =
        driver->queue.request_ran_last || time->now < driver->queue.periodic_until;
    return periodic && (periodic_first || !request) ? periodic : request;
}

/* Both drivers are claimed at once or not at all, and of two competing tasks the one due first
 * wins, then the one on the lower driver. So no ring of tasks can wait for each other. */
static void try_claim(struct task *task, struct driver *const *all, nanos now)
{
    struct driver *own = all[task->driver], *other = all[task->other_driver];
    struct poll_time of_other = poll_time_at(now);
    const struct task *competitor = candidate(other, all, &of_other);
    bool loses = competitor && !is_blocked(competitor, all) &&
                 (competitor->due < task->due ||
                  (competitor->due == task->due && task->other_driver < task->driver));
    if (other->claim.task || loses || driver_state(own) != DRIVER_UP)
        return;
    own->claim = (struct driver_claim){task, other};
    other->claim = (struct driver_claim){task, own};
    relay_wake(other->relay);
}

/* NULL if nothing is due. A task for two drivers may start only once it holds their claim. */
static struct task *next_task(struct driver *driver, struct driver *const *all,
                              struct poll_time *time)
{
    nanos retry = time->now + RETRY_OTHER_DRIVER;
    struct task *task, *request = TAILQ_FIRST(&driver->queue.requests);
    while ((task = first_periodic(driver, time)) && is_blocked(task, all)) {
        note_waiting(task, all, time->now);
        task->due = retry;
        heap_sift(&driver->queue, task->heap_index, task);
    }
    if (request)
        note_waiting(request, all, time->now);

    task = driver->claim.task ? driver->claim.task : candidate(driver, all, time);
    bool needs_two = task && task->driver != task->other_driver;
    if (needs_two && !driver->claim.task)
        try_claim(task, all, time->now);
    /* Nothing tells this relay when the other driver comes free. */
    if (needs_two || (request && !task))
        time_wake_at(time, retry);
    return task;
}

/* ---- All the drivers of a relay ---- */

struct relay_demand scheduler_demand(struct relay_state *relay, struct poll_time *time)
{
    struct relay_demand demand = {0};
    FOR_DRIVERS (driver, relay) {
        expire_waits(driver, time);
        time_wake_at(time, restore_expire_awake(&driver->restore, time->now));
        bool task = next_task(driver, relay->all_drivers, time) != NULL;
        enum maintenance_need maintenance = maintenance_needed(driver, time);
        demand.tasks |= task;
        demand.waiting |= task || !time_reached(time, driver->wanted_until);
        demand.maintenance = MAX(demand.maintenance, maintenance);
        demand.working += task || driver->steps;
        demand.kept_until = MAX(demand.kept_until, driver->reservation.until);
    }
    return demand;
}

static bool start_task(struct driver *own, struct task *task, nanos now)
{
    struct driver *other = own->relay->all_drivers[task->other_driver];
    if (!step_may_start(own, task, now) ||
        (other != own && (own->claim.task != task || !step_may_start(other, task, now))))
        return false;
    if (!sequence_may_go_on(task, now)) {
        end_task(own, task, STEP_SEQUENCE_LOST,
                 "the driver was not kept; begin the sequence again");
        return true;
    }
    scheduler_remove(own, task);
    own->queue.request_ran_last = task->urgent;
    step_start(task, own, other, now);
    return true;
}

static bool start_on(struct driver *driver, struct poll_time *time)
{
    struct task *task = maintenance_next(driver, time);
    if (task) {
        step_start(task, driver, driver, time->now);
        return true;
    }
    struct driver *const *all = driver->relay->all_drivers;
    task = next_task(driver, all, time);
    /* A claimed task may be in the queue of its other driver. */
    return task && start_task(all[task->driver], task, time->now);
}

bool scheduler_start_one(struct relay_state *relay, struct poll_time *time)
{
    for (size_t i = 0; i < relay->driver_count; i++) {
        relay->last_served = (relay->last_served + 1) % relay->driver_count;
        if (start_on(&relay->drivers[relay->last_served], time))
            return true;
    }
    return false;
}
