#include "gateway/engine/operating/callers.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/engine/operating/execution.h"
#include "gateway/engine/services/event_log.h"
#include "proto/bytes.h"

struct callers {
    struct operated operated;
    bool closed;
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
    struct callers *callers;
    const struct adapter_config *bus;
    void (*finished)(void *context);
    void *context;
    struct execution *execution;
    struct waiter waiter;
    bool pending; /* until its owner has been told */
    struct result result;
};

static void forget_result(struct caller *caller)
{
    free(caller->result.bytes);
    image_release(caller->result.image);
    caller->result = (struct result){0};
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
    struct callers *callers = caller->callers;
    keep_result(caller, outcome);
    callers->counts->failed_operations += outcome->code != RESULT_DONE;
    waiter_join(waiter, &callers->ended);
    timer_at(callers->announcement, 0);
}

void callers_announce(struct callers *callers)
{
    /* Those that end during this wait for the next turn, so no caller can hold the loop. */
    struct waiter_list due = TAILQ_HEAD_INITIALIZER(due);
    waiters_move(&callers->ended, &due);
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
    callers_announce(context);
}

struct callers *callers_new(struct operated operated, struct operation_counts *counts)
{
    struct callers *callers = NEW(struct callers);
    callers->operated = operated;
    callers->announcement = timer_new(operated.services->loop, on_announcement_due, callers);
    callers->switch_log = callers->other_log =
        (struct event_log){.events = "operations", .left_out = &counts->quiet_log_lines};
    callers->counts = counts;
    TAILQ_INIT(&callers->ended);
    return callers;
}

void callers_close(struct callers *callers)
{
    callers->closed = true;
}

void callers_free(struct callers *callers)
{
    timer_free(callers->announcement);
    free(callers);
}

struct caller *callers_add(struct callers *callers, const struct adapter_config *bus,
                           void (*finished)(void *), void *context)
{
    struct caller *caller = NEW(struct caller);
    *caller = (struct caller){.callers = callers,
                              .bus = bus,
                              .finished = finished,
                              .context = context,
                              .waiter.end = on_ended};
    caller->execution = execution_new(&callers->operated, &caller->waiter);
    return caller;
}

void caller_free(struct caller *caller)
{
    if (!caller)
        return;
    waiter_leave(&caller->waiter);
    execution_free(caller->execution);
    forget_result(caller);
    free(caller);
}

static void log_control(const struct caller *caller, const struct operation *operation,
                        const char *peer)
{
    struct callers *callers = caller->callers;
    const struct services *services = callers->operated.services;
    bool refused = !caller->pending;
    bool switches = operation->kind >= OPERATION_POWER && !refused;
    if (!services->serve ||
        (operation->kind == OPERATION_ACQUIRE && caller->result.code != RESULT_NOT_ALLOWED) ||
        !event_log_allows(switches ? &callers->switch_log : &callers->other_log))
        return;
    char text[200];
    operation_describe(services->config, operation, text, sizeof text);
    log_info("%s, %s: %s%s%s", caller->bus->label, peer ? peer : "a client", text,
             refused ? ": refused: " : "", refused ? caller->result.cause : "");
}

/* RESULT_PENDING if it has begun. */
static struct outcome try_to_start(struct caller *caller, const struct operation *operation)
{
    struct callers *callers = caller->callers;
    struct outcome check =
        operation_refusal(callers->operated.services->config, caller->bus->access, operation);
    if (check.code != RESULT_DONE)
        return check;
    if (callers->closed)
        return (struct outcome){.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    return execution_start(caller->execution, operation);
}

enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer)
{
    if (caller->pending)
        return RESULT_BUSY;
    forget_result(caller);
    struct outcome start = try_to_start(caller, operation);
    caller->pending = start.code == RESULT_PENDING;
    if (caller->pending) {
        caller->callers->counts->operations++;
    } else {
        caller->callers->counts->refused_operations++;
        keep_result(caller, &start);
        execution_break_sequence(caller->execution);
    }
    log_control(caller, operation, peer);
    return start.code;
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

enum result_code callers_trigger(struct callers *callers, enum access access, uint32_t instrument)
{
    struct operation acquire = {.kind = OPERATION_ACQUIRE,
                                .target = (uint16_t)MIN(instrument, (uint32_t)UINT16_MAX)};
    enum result_code code =
        operation_refusal(callers->operated.services->config, access, &acquire).code;
    ++*(code == RESULT_DONE ? &callers->counts->operations : &callers->counts->refused_operations);
    if (code == RESULT_DONE)
        lineup_request(callers->operated.lineup, instrument,
                       ASKED_URGENTLY | ASKED_BY_OPERATION | ASKED_BY_TRIGGER, NULL);
    return code;
}
