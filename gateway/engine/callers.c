/* Requesters, and how their operations end. */
#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/engine/private.h"

struct caller *caller_new(struct engine *engine, const struct adapter_config *bus,
                          void (*finished)(void *), void *context)
{
    struct caller *caller = NEW(struct caller);
    *caller =
        (struct caller){.engine = engine, .bus = bus, .finished = finished, .context = context};
    return caller;
}

void caller_wait_in(struct caller *caller, struct caller_list *list)
{
    if (caller->list)
        TAILQ_REMOVE(caller->list, caller, entry);
    caller->list = list;
    if (list)
        TAILQ_INSERT_TAIL(list, caller, entry);
}

static void forget_result(struct caller *caller)
{
    free(caller->bytes);
    image_release(caller->image);
    caller->bytes = NULL;
    caller->image = NULL;
    caller->length = 0;
    caller->cause[0] = '\0';
}

void caller_release(struct caller *caller, unsigned except)
{
    relays_release(caller->engine->relays, caller, except);
    for (unsigned driver = 0; driver < MAX_DRIVERS; driver++)
        if (driver != except)
            caller->sequences[driver] = SEQUENCE_NONE;
}

void caller_free(struct caller *caller)
{
    if (!caller)
        return;
    caller_wait_in(caller, NULL);
    caller->abandoned = !task_withdraw(caller->engine->relays, &caller->task);
    if (caller->abandoned)
        return;
    caller_release(caller, NO_DRIVER);
    forget_result(caller);
    free(caller);
}

void caller_end(struct caller *caller, enum result_code code, const char *cause)
{
    struct engine *engine = caller->engine;
    if (caller->abandoned) {
        caller_free(caller);
        return;
    }
    caller->outcome = code;
    text_format(caller->cause, sizeof caller->cause, "%s", cause);
    engine->counts.failed_operations += code != RESULT_DONE;
    caller_wait_in(caller, &engine->ended);
    timer_at(engine->announce_timer, 0);
}

void announce_ended_callers(void *context)
{
    struct engine *engine = context;
    /* Those that end during this wait for the next turn, so no caller can hold the loop. */
    size_t count = 0;
    struct caller *caller;
    TAILQ_FOREACH (caller, &engine->ended, entry)
        count++;
    while (count-- && (caller = TAILQ_FIRST(&engine->ended))) {
        caller_wait_in(caller, NULL);
        caller->code = caller->outcome;
        if (caller->finished)
            caller->finished(caller->context);
    }
}

static void log_control(struct caller *caller, const char *peer)
{
    struct engine *engine = caller->engine;
    const struct operation *operation = &caller->operation;
    /* Switches matter most, so a flood of raw jobs cannot push them out of the log. */
    bool is_switch = operation->kind >= OPERATION_POWER && operation->kind <= OPERATION_LAST;
    bool refused = caller->code != RESULT_PENDING && caller->code != RESULT_DONE;
    if (!engine->options.serve ||
        (operation->kind == OPERATION_ACQUIRE && caller->code != RESULT_NOT_ALLOWED) ||
        !engine_may_log(engine,
                        is_switch && !refused ? &engine->switch_log : &engine->operation_log))
        return;
    char text[200];
    operation_describe(engine->config, operation, text, sizeof text);
    log_info("%s, %s: %s%s%s", caller->bus->label, peer ? peer : "a client", text,
             refused ? ": refused: " : "", refused ? caller->cause : "");
}

enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer)
{
    struct engine *engine = caller->engine;
    if (caller->code == RESULT_PENDING)
        return RESULT_BUSY;
    forget_result(caller);
    caller->operation = *operation;
    const char *cause = "";
    caller->code = operation_refusal(engine, caller->bus->access, operation, &cause);
    if (caller->code == RESULT_DONE)
        caller->code = operation_run(caller, &cause);
    if (caller->code == RESULT_PENDING || caller->code == RESULT_DONE) {
        engine->counts.operations++;
    } else {
        engine->counts.refused_operations++;
        text_format(caller->cause, sizeof caller->cause, "%s", cause);
        /* It may try again, and must then learn that its drivers were let go. */
        relays_release(engine->relays, caller, NO_DRIVER);
    }
    log_control(caller, peer);
    return caller->code;
}

enum result_code caller_code(const struct caller *caller)
{
    return caller->code;
}

const uint8_t *caller_result(const struct caller *caller, size_t *length)
{
    *length = caller->code == RESULT_PENDING ? 0
              : caller->image                ? image_size(caller->image)
                                             : caller->length;
    if (!*length)
        return (const uint8_t *)"";
    return caller->image ? caller->image->pixels : caller->bytes;
}

const char *caller_cause(const struct caller *caller)
{
    return caller->code == RESULT_PENDING ? "" : caller->cause;
}

enum result_code operation_check(const struct engine *engine, enum access access,
                                 const struct operation *operation)
{
    const char *cause;
    return operation_refusal(engine, access, operation, &cause);
}

enum result_code operation_trigger(struct engine *engine, enum access access, uint32_t instrument)
{
    struct operation acquire = {.kind = OPERATION_ACQUIRE,
                                .target = instrument < MAX_INSTRUMENTS ? (uint16_t)instrument
                                                                       : UINT16_MAX};
    enum result_code code = operation_check(engine, access, &acquire);
    ++*(code == RESULT_DONE ? &engine->counts.operations : &engine->counts.refused_operations);
    if (code == RESULT_DONE)
        instrument_request(&engine->instruments[instrument], NULL);
    return code;
}
