#include "gateway/lwdaq/relay/dispatch.h"

#include "gateway/lwdaq/relay/driver/choice.h"
#include "proto/bytes.h"

struct demand dispatch_survey(struct dispatch *dispatch, struct instant *instant)
{
    struct demand demand = {0};
    for (size_t i = 0; i < dispatch->count; i++) {
        struct driver *driver = &dispatch->drivers[i];
        choice_expire(driver, instant);
        settling_end_lingering(&driver->settling, instant);
        bool task = choice_next(driver, dispatch->directory->drivers, instant) != NULL;
        enum chore_need chores = chores_needed(driver, instant);
        demand.tasks |= task;
        demand.waiting |= task || !instant_reached(instant, driver->wanted_until);
        demand.chores = MAX(demand.chores, chores);
        demand.working += task || driver->steps;
        demand.kept_until = MAX(demand.kept_until, reservation_ends(&driver->reservation));
    }
    return demand;
}

static void find_berths(const struct directory *directory, const struct task *task,
                        struct berth berths[2])
{
    berths[0] = (struct berth){directory->drivers[task->driver], directory->traffic[task->driver]};
    berths[1] = (struct berth){directory->drivers[task->other_driver],
                               directory->traffic[task->other_driver]};
}

static bool start_task(const struct directory *directory, struct task *task, nanos now)
{
    struct berth berths[2];
    find_berths(directory, task, berths);
    struct driver *own = berths[0].driver;
    bool needs_two = berths[1].driver != own;
    if (!traffic_admits(berths[0], task, now) ||
        (needs_two && (own->claim.task != task || !traffic_admits(berths[1], task, now))))
        return false;
    if (!sequence_may_go_on(task, now)) {
        driver_end(own, task, STEP_SEQUENCE_LOST,
                   "the driver was not kept; begin the sequence again");
        return true;
    }
    driver_remove(own, task);
    queue_note_started(&own->queue, task);
    traffic_start(task, berths, now);
    return true;
}

static bool start_on(const struct directory *directory, struct driver *driver,
                     struct instant *instant)
{
    struct task *task = chore_next(driver, instant);
    if (!task) {
        task = choice_next(driver, directory->drivers, instant);
        return task && start_task(directory, task, instant->now);
    }
    struct berth berths[2];
    find_berths(directory, task, berths);
    traffic_start(task, berths, instant->now);
    return true;
}

bool dispatch_start_one(struct dispatch *dispatch, struct instant *instant)
{
    for (size_t i = 0; i < dispatch->count; i++) {
        dispatch->next = (dispatch->next + 1) % dispatch->count;
        if (start_on(dispatch->directory, &dispatch->drivers[dispatch->next], instant))
            return true;
    }
    return false;
}
