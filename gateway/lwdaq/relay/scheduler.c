#include "gateway/lwdaq/relay/scheduler.h"

#include "gateway/lwdaq/relay/steps.h"
#include "proto/bytes.h"

/* Longer than a silent relay takes to count as down, so that a request learns which it is. */
#define MAX_WAIT (35 * SECOND)
#define RETRY_OTHER_DRIVER (20 * MILLISECOND)

/* ---- The queue ---- */

static bool precedes(const struct task *task, const struct task *other, enum task_order order)
{
    if (order == BY_DEADLINE && task->deadline != other->deadline)
        return task->deadline < other->deadline;
    if (order == BY_PERIOD && task->period != other->period)
        return task->period < other->period;
    return task->due < other->due;
}

static void heap_place(struct task_queue *queue, enum task_order order, size_t index,
                       struct task *task)
{
    queue->heaps[order].tasks[index] = task;
    task->heap_index[order] = index;
}

/* Moves `task` from the hole at `index` to where it belongs. */
static void heap_sift(struct task_queue *queue, enum task_order order, size_t index,
                      struct task *task)
{
    struct task *const *heap = queue->heaps[order].tasks;
    size_t count = queue->heaps[order].count;
    for (; index > 0 && precedes(task, heap[(index - 1) / 2], order); index = (index - 1) / 2)
        heap_place(queue, order, index, heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < count; index = child) {
        if (child + 1 < count && precedes(heap[child + 1], heap[child], order))
            child++;
        if (!precedes(heap[child], task, order))
            break;
        heap_place(queue, order, index, heap[child]);
    }
    heap_place(queue, order, index, task);
}

static void heap_add(struct task_queue *queue, enum task_order order, struct task *task)
{
    struct task_heap *heap = &queue->heaps[order];
    if (heap->count == heap->capacity) {
        heap->capacity = MAX(heap->capacity * 2, 8);
        heap->tasks = xrealloc(heap->tasks, heap->capacity, sizeof(struct task *));
    }
    heap_sift(queue, order, heap->count++, task);
}

static void heap_remove(struct task_queue *queue, enum task_order order, const struct task *task)
{
    struct task_heap *heap = &queue->heaps[order];
    if (task->heap_index[order] < --heap->count)
        heap_sift(queue, order, task->heap_index[order], heap->tasks[heap->count]);
}

static void queue_remove_periodic(struct task_queue *queue, struct task *task)
{
    heap_remove(queue, task->is_due ? BY_PERIOD : BY_DUE_TIME, task);
    if (task->is_due)
        heap_remove(queue, BY_DEADLINE, task);
    task->is_due = false;
}

void scheduler_add(struct driver *driver, struct task *task, nanos now)
{
    task->state = TASK_QUEUED;
    if (task->urgent) {
        task->due = now;
        TAILQ_INSERT_TAIL(&driver->queue.requests, task, entry);
    } else {
        heap_add(&driver->queue, BY_DUE_TIME, task);
    }
}

static void queue_release_due(struct task_queue *queue, struct poll_time *time)
{
    for (struct task *task;
         (task = queue_first(queue, BY_DUE_TIME)) && time_reached(time, task->due);) {
        heap_remove(queue, BY_DUE_TIME, task);
        heap_add(queue, BY_PERIOD, task);
        heap_add(queue, BY_DEADLINE, task);
        task->is_due = true;
    }
}

/* The task that is most overdue, or NULL. */
static struct task *queue_overdue(const struct task_queue *queue, nanos now)
{
    struct task *task = queue_first(queue, BY_DEADLINE);
    return task && task->deadline <= now ? task : NULL;
}

/* The shortest period goes first. So that nothing starves, an overdue task goes once others have
 * gone ahead of it for as long as it will take. Each side thus gets half of the time. */
static struct task *queue_due_periodic(struct task_queue *queue, struct poll_time *time)
{
    queue_release_due(queue, time);
    struct task *overdue = queue->overdue_credit ? queue_overdue(queue, time->now) : NULL;
    return overdue && queue->overdue_credit >= overdue->expected ? overdue
                                                                 : queue_first(queue, BY_PERIOD);
}

static void queue_note_start(struct task_queue *queue, const struct task *task, nanos now)
{
    const struct task *overdue = queue_overdue(queue, now);
    queue->request_ran_last = task->urgent;
    if (!overdue)
        queue->overdue_credit = 0;
    else if (task == overdue)
        queue->overdue_credit = MAX(queue->overdue_credit - task->expected, 0);
    else if (!task->urgent)
        queue->overdue_credit += task->expected;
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
    for (const struct task_heap *heap = queue->heaps; heap <= &queue->heaps[BY_PERIOD]; heap++)
        for (size_t i = heap->count; i-- > 0;)
            if (needs(heap->tasks[i], drivers))
                return heap->tasks[i];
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
    else
        queue_remove_periodic(queue, task);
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
    const struct task *next = queue_first(&driver->queue, BY_DUE_TIME);
    return !TAILQ_EMPTY(&driver->queue.requests) || queue_first(&driver->queue, BY_PERIOD) ||
           (next && next->due <= now);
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
           (!driver_is_reachable(other) || other->reservation.holder);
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

static struct task *first_periodic(struct driver *driver, struct poll_time *time)
{
    struct task *task = queue_due_periodic(&driver->queue, time);
    return driver->reservation.holder ? NULL : task;
}

static struct task *candidate(struct driver *driver, struct driver *const *all,
                              struct poll_time *time)
{
    struct task *request = first_request(driver, all), *periodic = first_periodic(driver, time);
    bool periodic_first =
        driver->queue.request_ran_last || time->now < driver->queue.periodic_until;
    return periodic && (periodic_first || !request) ? periodic : request;
}

/* Requests and overdue tasks go by how long they have waited, ahead of the rest. */
static nanos waiting_since(const struct task *task, nanos now)
{
    return task->urgent ? task->due : task->deadline <= now ? task->deadline : NEVER;
}

/* Of two tasks that want one driver. The order is the same for every driver that asks. */
static bool wins_against(const struct task *task, const struct task *other, nanos now)
{
    if (waiting_since(task, now) != waiting_since(other, now))
        return waiting_since(task, now) < waiting_since(other, now);
    if (task->period != other->period || task->due != other->due)
        return precedes(task, other, BY_PERIOD);
    return task->driver < other->driver;
}

/* An overdue task that needs a second driver shares that one's time as its own tasks would. */
static bool must_wait_for(const struct task *task, const struct task *competitor,
                          const struct driver *other, nanos now)
{
    bool is_shorter = !task->urgent && !competitor->urgent && competitor->period < task->period &&
                      competitor->driver == competitor->other_driver;
    if (is_shorter && other->queue.lent_last)
        return true;
    return wins_against(competitor, task, now);
}

/* Both drivers are claimed at once or not at all, and competing tasks have one order. So no ring of
 * tasks can wait for each other. */
static void try_claim(struct task *task, struct driver *const *all, nanos now)
{
    struct driver *own = all[task->driver], *other = all[task->other_driver];
    struct poll_time of_other = poll_time_at(now);
    const struct task *competitor = candidate(other, all, &of_other);
    bool loses =
        competitor && !is_blocked(competitor, all) && must_wait_for(task, competitor, other, now);
    if (other->claim.task || loses || !driver_is_reachable(own))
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
        queue_remove_periodic(&driver->queue, task);
        task->due = retry;
        heap_add(&driver->queue, BY_DUE_TIME, task);
    }
    if (request)
        note_waiting(request, all, time->now);

    if (driver->claim.task || request)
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
        const struct task *next = next_task(driver, relay->all_drivers, time);
        bool task = next != NULL;
        demand.link_priority |=
            (next && next->link_priority) || (driver->sender && driver->sender->link_priority);
        enum maintenance_need maintenance = maintenance_needed(driver, time);
        demand.tasks |= task;
        demand.waiting |= task || !time_reached(time, driver->wanted_until);
        demand.maintenance = MAX(demand.maintenance, maintenance);
        demand.working += task || driver->steps;
        demand.kept_until = MAX(demand.kept_until, driver->reservation.until);
    }
    return demand;
}

/* The task that could start on this driver now, or NULL. A claimed one may be in the queue of its
 * other driver. */
static struct task *startable_task(struct driver *driver, struct poll_time *time)
{
    struct driver *const *all = driver->relay->all_drivers;
    struct task *task = driver->sender ? NULL : next_task(driver, all, time);
    if (!task)
        return NULL;
    struct driver *own = all[task->driver], *other = all[task->other_driver];
    bool may_start =
        step_may_start(own, task, time->now) &&
        (other == own || (own->claim.task == task && step_may_start(other, task, time->now)));
    return may_start ? task : NULL;
}

static void start_task(struct task *task, struct driver *const *all, nanos now)
{
    struct driver *own = all[task->driver], *other = all[task->other_driver];
    if (!sequence_may_go_on(task, now)) {
        end_task(own, task, STEP_SEQUENCE_LOST,
                 "the driver was not kept; begin the sequence again");
        return;
    }
    queue_note_start(&own->queue, task, now);
    other->queue.lent_last = true;
    own->queue.lent_last = false;
    scheduler_remove(own, task);
    step_start(task, own, other, now);
}

/* Whether a routine check of a healthy driver is left out for now. */
static bool check_can_wait(struct driver *driver, struct poll_time *time)
{
    if (driver->readiness.state != READINESS_IDLE)
        return false;
    /* On a full link a check and its marker last until the next check, so the driver would never
     * measure. A step shows just as well that it is there. */
    if (startable_task(driver, time))
        return true;
    /* The connection ends with the steps under way, and the next one begins with checks. */
    return time->now >= driver->relay->last_start && !driver_has_failed(driver) &&
           !time_reached(time, driver->readiness.checked_at + 2 * CHECK_INTERVAL);
}

bool scheduler_start_maintenance(struct relay_state *relay, struct poll_time *time)
{
    FOR_DRIVERS (driver, relay) {
        struct task *task = maintenance_next(driver, time);
        if (task && task->maintenance == MAINTENANCE_CHECK && check_can_wait(driver, time))
            continue;
        if (task) {
            step_start(task, driver, driver, time->now);
            return true;
        }
    }
    return false;
}

/* The two tasks that could have a relay's link next. */
struct link_choice {
    struct task *shortest; /* by its period */
    struct task *in_turn;  /* of the next driver that has a request or an overdue task */
    size_t turn;           /* that driver's index */
};

static struct link_choice choose_for_link(struct relay_state *relay, struct poll_time *time)
{
    struct link_choice choice = {0};
    for (size_t i = 1; i <= relay->driver_count; i++) {
        size_t index = (relay->last_served + i) % relay->driver_count;
        struct driver *driver = &relay->drivers[index];
        struct task *task = startable_task(driver, time);
        if (!task)
            continue;
        if (!task->urgent && (!choice.shortest || precedes(task, choice.shortest, BY_PERIOD)))
            choice.shortest = task;
        if (!choice.in_turn && (task->urgent || !TAILQ_EMPTY(&driver->queue.requests) ||
                                queue_overdue(&driver->queue, time->now))) {
            choice.in_turn = task;
            choice.turn = index;
        }
    }
    return choice;
}

bool scheduler_start_with_priority(struct relay_state *relay, struct poll_time *time)
{
    struct task *task = choose_for_link(relay, time).shortest;
    if (!task || !task->link_priority)
        return false;
    start_task(task, relay->all_drivers, time->now);
    return true;
}

bool scheduler_start_one(struct relay_state *relay, struct poll_time *time)
{
    if (scheduler_start_maintenance(relay, time))
        return true;
    struct link_choice choice = choose_for_link(relay, time);
    bool in_turn = choice.in_turn && (!choice.shortest || relay->in_turn_credit >= 0);
    struct task *task = in_turn ? choice.in_turn : choice.shortest;
    if (!task)
        return false;
    /* The two sides get equal time, for as long as both want it. */
    if (choice.in_turn && choice.shortest && choice.in_turn != choice.shortest)
        relay->in_turn_credit += MAX(task->expected, MILLISECOND) * (in_turn ? -1 : 1);
    else
        relay->in_turn_credit = 0;
    if (task == choice.in_turn)
        relay->last_served = choice.turn;
    start_task(task, relay->all_drivers, time->now);
    return true;
}
