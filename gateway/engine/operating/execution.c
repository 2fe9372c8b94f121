#include "gateway/engine/operating/execution.h"

#include <stdlib.h>

#include "gateway/engine/measuring/stepper.h"
#include "gateway/engine/operating/raw_jobs.h"
#include "proto/bytes.h"

struct execution {
    struct order order; /* its waiter is NULL once it has been freed */
    const struct operation_type *type;
    struct task task;
    struct sequence sequence;
};

static struct relays *relays_of(const struct execution *execution)
{
    return execution->order.on->services->relays;
}

/* Ends its sequences, but for that of one driver or NO_DRIVER. */
static void release(struct execution *execution, unsigned except)
{
    relays_end_sequence(relays_of(execution), &execution->sequence, except);
}

static enum reliance reliance_of(const struct operation *operation)
{
    if (reads_what_was_left(operation))
        return USES_WHAT_WAS_LEFT;
    return operation->kind == OPERATION_READ_REGISTER ? LOOKS_ONLY : USES_NOTHING_LEFT;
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
    if (execution->type->selects &&
        switches_socket_is_off(order->on->services->switches, order->place)) {
        end(execution,
            (struct outcome){.code = RESULT_NOT_ALLOWED,
                             .cause = "selecting the device would switch its repeater back on"});
        return false;
    }
    if (task->switching && relays_status(relays_of(execution), task->driver).has_rival) {
        end(execution, (struct outcome){.code = RESULT_NOT_ALLOWED, .cause = RIVAL_CAUSE});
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
    if (result->outcome == STEP_SEQUENCE_LOST)
        release(execution, NO_DRIVER);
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
    struct driver_report status = relays_status(relays, driver);
    bool keep = execution->type->may_keep && (operation->flags & OPERATION_KEEP);
    if (execution->order.on->services->paused[driver])
        return (struct outcome){.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    if (status.failed)
        return (struct outcome){.code = RESULT_LINK_DOWN, .cause = status.cause};
    if (keep && relays_kept_too_long(relays, driver, &execution->sequence))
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
                                    .switching = !execution->type->only_reads,
                                    .sequence = &execution->sequence,
                                    .reliance = reliance_of(operation),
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
    relays_break_sequence(relays_of(execution), &execution->sequence);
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
