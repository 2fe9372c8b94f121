/* Checks, logs and counts an operation, carries it out, and keeps its result. */
#include "gateway/engine/operations.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/engine/operation_types.h"
#include "gateway/engine/sequencer.h"
#include "gateway/storage/journal.h"
#include "proto/bytes.h"

struct operations {
    const struct operation_context *context;
    bool logs, closed;
    struct waiter_list ended; /* whose `finished` is yet to be called */
    struct timer *announcement;
    /* Switches matter most, so a flood of raw jobs cannot push them out of the log. */
    struct event_log switch_log, other_log;
    struct operation_counts *counts;
};

struct result {
    enum result_code code;
    char cause[200];
    bool measured;
    struct image *image; /* holds the bytes, if there is one */
    uint8_t *bytes;
    size_t length;
};

struct caller {
    struct operations *operations;
    const struct adapter_config *bus;
    void (*finished)(void *context);
    void *context;
    struct operation_request request; /* its waiter is NULL once the caller has been freed */
    struct waiter waiter;
    struct task task;
    struct sequence sequence;
    bool pending;              /* until its owner has been told */
    struct outcome once_saved; /* of a switch that waits for the state folder; or without a cause */
    struct result result;
    struct journal_draft *draft; /* or NULL */
};

/* The journal. */

/* An entry that waits for its operation's end. The bus and the target may be gone by then. */
struct journal_draft {
    bool has_note;
    char subject[MAX_NAME + 1], text[JOURNAL_TEXT_SIZE];
};

static void draft_entry(struct caller *caller, const char *peer, const char *note)
{
    const struct operation_request *request = &caller->request;
    if (request->operation.kind < OPERATION_POWER && !*note)
        return;
    struct journal_draft *draft = caller->draft = NEW(struct journal_draft);
    draft->has_note = *note;
    text_format(draft->subject, sizeof draft->subject, "%s",
                request->type->target == ON_GATEWAY ? JOURNAL_GATEWAY
                                                    : operation_target_name(request));
    operation_describe(request, draft->text, sizeof draft->text);
    text_append(draft->text, sizeof draft->text, "; by %s, %s%s%s", caller->bus->label,
                peer ? peer : "a client", *note ? "; note: " : "", note);
}

static void forget_draft(struct caller *caller)
{
    free(caller->draft);
    caller->draft = NULL;
}

/* `failure` is NULL if it was carried out. */
static void record_draft(const struct caller *caller, const char *failure)
{
    const struct journal_draft *draft = caller->draft;
    if (draft)
        (draft->has_note ? journal_record : journal_record_routine)(
            caller->request.context->journal, JOURNAL_OPERATION, draft->subject, "%s%s%s%s",
            failure ? "failed (" : "", failure ? failure : "", failure ? "): " : "", draft->text);
}

static void record_entry(struct caller *caller, const char *failure)
{
    record_draft(caller, failure);
    forget_draft(caller);
}

/* Results. */

static void forget_result(struct caller *caller)
{
    free(caller->result.bytes);
    image_release(caller->result.image);
    caller->result = (struct result){0};
    caller->once_saved = (struct outcome){0};
}

static void keep_result(struct caller *caller, const struct outcome *outcome)
{
    struct result *result = &caller->result;
    result->code = outcome->code;
    result->measured = outcome->measured;
    text_format(result->cause, sizeof result->cause, "%s", outcome->cause);
    result->image = image_retain(outcome->image);
    result->length = result->image ? image_size(result->image) : outcome->length;
    if (outcome->length)
        result->bytes = memcpy(xcalloc(outcome->length, 1), outcome->bytes, outcome->length);
}

static void on_ended(struct waiter *waiter, const struct outcome *outcome)
{
    struct caller *caller = CONTAINER_OF(waiter, struct caller, waiter);
    struct operations *operations = caller->operations;
    if (outcome->code == RESULT_DONE && caller->once_saved.cause)
        outcome = &caller->once_saved;
    keep_result(caller, outcome);
    if (caller->request.operation.kind == OPERATION_ACQUIRE && outcome->code != RESULT_DONE)
        record_draft(caller, outcome->cause);
    forget_draft(caller);
    operations->counts->failed_operations += outcome->code != RESULT_DONE;
    waiter_join(waiter, &operations->ended);
    timer_at(operations->announcement, 0);
}

enum result_code caller_code(const struct caller *caller)
{
    return caller->pending ? RESULT_PENDING : caller->result.code;
}

const uint8_t *caller_result(const struct caller *caller, size_t *length)
{
    const struct result *result = &caller->result;
    *length = caller->pending ? 0 : result->length;
    if (!*length)
        return (const uint8_t *)"";
    return result->image ? result->image->pixels : result->bytes;
}

bool caller_has_measured(const struct caller *caller)
{
    return !caller->pending && caller->result.measured;
}

const char *caller_cause(const struct caller *caller)
{
    return caller->pending ? "" : caller->result.cause;
}

/* Operations that are a step on a driver. */

static struct relays *relays_of(const struct caller *caller)
{
    return drivers_relays(caller->request.context->drivers);
}

/* Lets go of the drivers that it keeps, but for one or NO_DRIVER. */
static void release_drivers(struct caller *caller, unsigned except)
{
    relays_end_sequence(relays_of(caller), &caller->sequence, except);
}

static void end_step(struct caller *caller, struct outcome outcome)
{
    if (caller->request.waiter)
        on_ended(&caller->waiter, &outcome);
}

static bool plan_step(struct task *task, struct job_list *jobs)
{
    struct caller *caller = CONTAINER_OF(task, struct caller, task);
    const struct operation_request *request = &caller->request;
    const char *refusal = NULL;
    if (request->type->selects &&
        switches_socket_is_off(request->context->switches, request->place))
        refusal = "selecting the device would switch its repeater back on";
    else if (task->switching && relays_status(relays_of(caller), task->driver).has_rival)
        refusal = RIVAL_CAUSE;
    if (refusal) {
        record_entry(caller, refusal);
        end_step(caller, (struct outcome){.code = RESULT_NOT_ALLOWED, .cause = refusal});
        return false;
    }
    jobs_address(jobs, request->place.driver);
    request->type->plan(request, jobs);
    return true;
}

static void finish_step(struct task *task, struct step_result *result)
{
    struct caller *caller = CONTAINER_OF(task, struct caller, task);
    const struct operation_request *request = &caller->request;
    const struct operation_type *type = request->type;
    bool ran = result->outcome == STEP_RAN;
    if (result->outcome == STEP_SEQUENCE_LOST)
        release_drivers(caller, NO_DRIVER);
    if (type->conclude && (ran || result->outcome == STEP_BAD_DATA))
        caller->once_saved = type->conclude(request, result);
    const char *failure =
        caller->once_saved.code == RESULT_NOT_GOOD ? caller->once_saved.cause : NULL;
    record_entry(caller, ran ? failure : result->cause);
    /* Treat a switch as set once its step is sent, even if the step fails. */
    if (type->switches)
        switches_save(request->context->switches, request->context->config,
                      ran ? request->waiter : NULL);
    if (!ran)
        end_step(caller,
                 (struct outcome){.code = result_of_step(result->outcome), .cause = result->cause});
    else if (!type->switches)
        end_step(caller, (struct outcome){.code = RESULT_DONE,
                                          .cause = "",
                                          .bytes = result->bytes,
                                          .length = result->length});
    if (!request->waiter)
        caller_free(caller);
}

static struct outcome queue_step(struct caller *caller)
{
    const struct operation_request *request = &caller->request;
    const struct operation_type *type = request->type;
    struct relays *relays = relays_of(caller);
    uint16_t driver = request->place.driver;
    struct driver_report status = relays_status(relays, driver);
    bool keep = type->may_keep && (request->operation.flags & OPERATION_KEEP);
    if (driver_is_paused(request->context->drivers, driver))
        return (struct outcome){.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    if (status.failed)
        return (struct outcome){.code = RESULT_LINK_DOWN, .cause = status.cause};
    if (keep && relays_kept_too_long(relays, driver, &caller->sequence))
        return (struct outcome){.code = RESULT_BUSY,
                                .cause =
                                    "the driver has been kept for too long, and other work waits"};
    /* A sequence may keep several drivers, as for a camera and a light source on another. */
    if (!keep)
        release_drivers(caller, driver);
    caller->task = (struct task){.driver = driver,
                                 .other_driver = driver,
                                 .urgent = true,
                                 .raw = type->raw,
                                 .keep = keep,
                                 .switching = !type->only_reads,
                                 .sequence = &caller->sequence,
                                 .dependency = NEEDS_NO_PREVIOUS_STEP,
                                 .plan = plan_step,
                                 .finish = finish_step};
    if (type->describe_task)
        type->describe_task(&request->operation, &caller->task);
    task_submit(relays, &caller->task);
    return (struct outcome){.code = RESULT_PENDING};
}

/* Starting one. */

/* RESULT_PENDING if it has begun. */
static struct outcome try_to_start(struct caller *caller, const char *peer, const char *note)
{
    struct outcome check = operation_validate(&caller->request, caller->bus->access);
    if (check.code != RESULT_DONE)
        return check;
    if (caller->operations->closed)
        return (struct outcome){.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    draft_entry(caller, peer, note);
    if (!caller->request.type->start)
        return queue_step(caller);
    /* A measurement may outlast its caller, so it is entered now, and again if it fails. */
    record_draft(caller, NULL);
    release_drivers(caller, NO_DRIVER);
    caller->request.type->start(&caller->request);
    return (struct outcome){.code = RESULT_PENDING};
}

static void log_control(const struct caller *caller, const char *peer)
{
    struct operations *operations = caller->operations;
    unsigned kind = caller->request.operation.kind;
    bool refused = !caller->pending;
    bool switches = kind >= OPERATION_POWER && !refused;
    if (!operations->logs ||
        (kind == OPERATION_ACQUIRE && caller->result.code != RESULT_NOT_ALLOWED) ||
        !event_log_allows(switches ? &operations->switch_log : &operations->other_log))
        return;
    char text[200];
    operation_describe(&caller->request, text, sizeof text);
    log_info("%s, %s: %s%s%s", caller->bus->label, peer ? peer : "a client", text,
             refused ? ": refused: " : "", refused ? caller->result.cause : "");
}

enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer)
{
    return caller_start_with_note(caller, operation, peer, "");
}

enum result_code caller_start_with_note(struct caller *caller, const struct operation *operation,
                                        const char *peer, const char *note)
{
    if (caller->pending)
        return RESULT_BUSY;
    forget_result(caller);
    caller->request.operation = *operation;
    struct outcome start = try_to_start(caller, peer, note);
    caller->pending = start.code == RESULT_PENDING;
    if (caller->pending) {
        caller->operations->counts->operations++;
    } else {
        caller->operations->counts->refused_operations++;
        keep_result(caller, &start);
        record_entry(caller, start.cause);
        /* The caller may try again, and must then learn that its drivers were let go. */
        relays_break_sequence(relays_of(caller), &caller->sequence);
    }
    log_control(caller, peer);
    return start.code;
}

enum result_code operations_check(const struct operations *operations, enum access access,
                                  const struct operation *operation)
{
    struct operation_request request = {operations->context, .operation = *operation};
    return operation_validate(&request, access).code;
}

enum result_code operations_trigger(struct operations *operations, enum access access,
                                    uint32_t number)
{
    const struct operation_context *context = operations->context;
    struct operation acquire = {.kind = OPERATION_ACQUIRE,
                                .target = (uint16_t)MIN(number, (uint32_t)UINT16_MAX)};
    enum result_code code = operations_check(operations, access, &acquire);
    if (code != RESULT_DONE) {
        operations->counts->refused_operations++;
        return code;
    }
    operations->counts->operations++;
    source_request(sources_get(context->sources, config_source(context->config, number)),
                   REQUEST_URGENT | REQUEST_BY_OPERATION | REQUEST_BY_TRIGGER, NULL);
    return code;
}

/* Callers. */

struct caller *operations_add_caller(struct operations *operations,
                                     const struct adapter_config *bus, void (*finished)(void *),
                                     void *context)
{
    struct caller *caller = NEW(struct caller);
    *caller = (struct caller){.operations = operations,
                              .bus = bus,
                              .finished = finished,
                              .context = context,
                              .request = {operations->context, &caller->waiter},
                              .waiter.end = on_ended};
    return caller;
}

/* If its step is running, finish_step calls this again. */
void caller_free(struct caller *caller)
{
    if (!caller)
        return;
    waiter_leave(&caller->waiter);
    forget_result(caller);
    caller->request.waiter = NULL;
    if (!task_withdraw(relays_of(caller), &caller->task))
        return;
    release_drivers(caller, NO_DRIVER);
    forget_draft(caller);
    free(caller);
}

void operations_announce(struct operations *operations)
{
    /* Those that end during this wait for the next turn, so no caller can hold the loop. */
    struct waiter_list due = TAILQ_HEAD_INITIALIZER(due);
    waiters_move(&operations->ended, &due);
    for (struct waiter *waiter; (waiter = TAILQ_FIRST(&due));) {
        struct caller *caller = CONTAINER_OF(waiter, struct caller, waiter);
        waiter_leave(waiter);
        caller->pending = false;
        if (caller->finished)
            caller->finished(caller->context);
    }
}

static void on_announcement_due(void *context)
{
    operations_announce(context);
}

struct operations *operations_new(struct loop *loop, const struct operation_context *context,
                                  bool logs, struct operation_counts *counts)
{
    struct operations *operations = NEW(struct operations);
    operations->context = context;
    operations->logs = logs;
    operations->announcement = timer_new(loop, on_announcement_due, operations);
    operations->switch_log = operations->other_log =
        (struct event_log){.events = "operations", .left_out = &counts->quiet_log_lines};
    operations->counts = counts;
    TAILQ_INIT(&operations->ended);
    return operations;
}

void operations_close(struct operations *operations)
{
    operations->closed = true;
}

void operations_free(struct operations *operations)
{
    timer_free(operations->announcement);
    free(operations);
}
