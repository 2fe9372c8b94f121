#include "gateway/engine/execution.h"

#include <stdlib.h>

#include "gateway/engine/raw_jobs.h"
#include "gateway/engine/stepper.h"
#include "proto/bytes.h"

/* Of one caller on one driver. It is lost when other work may have run in the middle of it. */
enum sequence { SEQUENCE_NONE, SEQUENCE_KEPT, SEQUENCE_LOST };

struct execution {
    struct order order; /* its waiter is NULL once it has been freed */
    const struct operation_type *type;
    struct task task;
    uint8_t sequences[MAX_DRIVERS];
    nanos kept_until; /* as promised by its last `keep` */
};

static struct relays *relays_of(const struct execution *execution)
{
    return execution->order.on->services->relays;
}

/* Ends its sequences, but for that of one driver or NO_DRIVER. */
static void release(struct execution *execution, unsigned except)
{
    relays_release(relays_of(execution), execution, except);
    for (unsigned driver = 0; driver < MAX_DRIVERS; driver++)
        if (driver != except)
            execution->sequences[driver] = SEQUENCE_NONE;
}

/* False if the operation would go on with a lost sequence. After the promised time, one that needs
 * nothing from before may be the start of something new. */
static bool follow_sequence(struct execution *execution)
{
    const struct operation *operation = &execution->order.operation;
    uint8_t *sequence = &execution->sequences[execution->task.driver];
    bool broken = *sequence == SEQUENCE_KEPT && !execution->task.resumes;
    bool lost = broken || *sequence == SEQUENCE_LOST;
    if ((broken && clock_now() < execution->kept_until) || (lost && reads_what_was_left(operation)))
        return false;
    *sequence = lost && operation->kind == OPERATION_READ_REGISTER ? SEQUENCE_LOST : SEQUENCE_NONE;
    return true;
}

static void end(struct execution *execution, struct outcome outcome)
{
    struct waiter *waiter = execution->order.waiter;
    if (waiter)
        waiter->end(waiter, &outcome);
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct execution *execution = CONTAINER_OF(task, struct execution, task);
    const struct order *order = &execution->order;
    if (!follow_sequence(execution)) {
        release(execution, NO_DRIVER);
        end(execution,
            (struct outcome){.code = RESULT_TIMED_OUT,
                             .cause = "the driver was not kept; begin the sequence again"});
        return false;
    }
    if (execution->type->selects &&
        switches_socket_is_off(order->on->services->switches, order->place)) {
        end(execution,
            (struct outcome){.code = RESULT_NOT_ALLOWED,
                             .cause = "selecting the device would switch its repeater back on"});
        return false;
    }
    jobs_address(jobs, order->place.driver);
    execution->type->plan(order, jobs);
    return true;
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct execution *execution = CONTAINER_OF(task, struct execution, task);
    const struct order *order = &execution->order;
    const struct operation_type *type = execution->type;
    bool ran = result->outcome == STEP_RAN;
    if (ran && task->keep && execution->sequences[task->driver] != SEQUENCE_LOST) {
        execution->sequences[task->driver] = SEQUENCE_KEPT;
        execution->kept_until = clock_now() + KEEP_TIME;
    }
    if (ran && type->after)
        type->after(order);
    /* A switch counts from when its step went out, whatever became of that. */
    if (type->switches)
        switch_file_save(order->on->switch_file, order->on->services->config,
                         ran ? order->waiter : NULL);
    if (!ran)
        end(execution,
            (struct outcome){.code = result_of_step(result->outcome), .cause = result->cause});
    else if (!type->switches)
        end(execution, (struct outcome){.code = RESULT_DONE,
                                        .cause = "",
                                        .bytes = result->bytes,
                                        .length = result->length});
    if (!order->waiter)
        execution_free(execution);
}

static struct outcome queue_step(struct execution *execution)
{
    const struct operation *operation = &execution->order.operation;
    struct relays *relays = relays_of(execution);
    uint16_t driver = execution->order.place.driver;
    struct card_status status = relays_status(relays, driver);
    bool keep = execution->type->may_keep && (operation->flags & OPERATION_KEEP);
    if (execution->order.on->services->paused)
        return (struct outcome){.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    if (status.failed)
        return (struct outcome){.code = RESULT_LINK_DOWN, .cause = status.cause};
    if (keep && relays_kept_too_long(relays, driver, execution))
        return (struct outcome){.code = RESULT_BUSY,
                                .cause =
                                    "the driver has been kept for too long, and other work waits"};
    /* A sequence may keep several drivers, as for a camera and a source on another. */
    if (!keep)
        release(execution, driver);
    execution->task = (struct task){.driver = driver,
                                    .other_driver = driver,
                                    .expected = raw_job_duration(operation),
                                    .urgent = true,
                                    .raw = execution->type->raw,
                                    .keep = keep,
                                    .caller = execution,
                                    .plan = plan_step,
                                    .finish = finish_step};
    task_submit(relays, &execution->task);
    return (struct outcome){.code = RESULT_PENDING};
}

struct outcome execution_start(struct execution *execution, const struct operation *operation)
{
    struct order *order = &execution->order;
    order->operation = *operation;
    order->place = operation_place(order->on->services->config, operation);
    execution->type = operation_type(operation);
    if (!execution->type->start)
        return queue_step(execution);
    release(execution, NO_DRIVER);
    execution->type->start(order);
    return (struct outcome){.code = RESULT_PENDING};
}

void execution_break_sequence(struct execution *execution)
{
    relays_release(relays_of(execution), execution, NO_DRIVER);
}

struct execution *execution_new(const struct operated *operated, struct waiter *waiter)
{
    struct execution *execution = NEW(struct execution);
    execution->order = (struct order){.on = operated, .waiter = waiter};
    return execution;
}

void execution_free(struct execution *execution)
{
    execution->order.waiter = NULL;
    if (!task_withdraw(relays_of(execution), &execution->task))
        return;
    release(execution, NO_DRIVER);
    free(execution);
}
