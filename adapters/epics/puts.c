#include "adapters/epics/puts.h"

#include <math.h>
#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "gateway/engine/operations.h"

enum { MAX_OUTPUT_PUTS = 1024 }; /* of all clients, running or waiting */

struct put {
    struct put_table *table;
    struct put_queue *queue; /* NULL once its client has gone */
    TAILQ_ENTRY(put) entry, output_entry;
    struct pv *pv; /* for an output always its value, so that puts to its SP take their turn too */
    bool to_output;
    double number;
    struct caller *caller; /* while its operation runs */
    struct put_outcome outcome;
    char peer[ENDPOINT_TEXT_SIZE];
};

struct put_table {
    struct epics_server *server;
    /* An output takes its puts one at a time, in this order. */
    struct put_list to_outputs;
    size_t output_count;
};

static const struct channel_config *output_of(const struct epics_server *server,
                                              const struct pv *pv)
{
    const struct record_kind *kind = pv->id.record.kind;
    if ((kind != value_record && kind != setpoint_record) || pv->id.field != value_field)
        return NULL;
    const struct channel_config *channel =
        config_channel(engine_config(server->engine), pv->id.record.number);
    return is_output(channel) ? channel : NULL;
}

/* The number of the instrument that a put to it measures, or NO_NUMBER. */
static uint32_t trigger_of(const struct epics_server *server, const struct pv *pv)
{
    bool triggers = pv->id.field == process_field ||
                    (pv->id.field == value_field && pv->id.record.kind == acquire_record);
    return triggers ? record_instrument(engine_config(server->engine), pv->id.record) : NO_NUMBER;
}

/* False if the PV takes no puts, or not this number. */
static bool operation_for(const struct epics_server *server, const struct pv *pv, double number,
                          struct operation *operation)
{
    uint32_t instrument = trigger_of(server, pv);
    const struct channel_config *output = output_of(server, pv);
    if (pv->id.record.kind == service_record && pv->id.field == value_field) {
        bool known = number == OPERATION_ON || number == OPERATION_OFF;
        *operation = (struct operation){.kind = OPERATION_SERVICE,
                                        .target = (uint16_t)pv->id.record.number,
                                        .value = (uint16_t)(known ? number : 0)};
        return known;
    }
    if (instrument == NO_NUMBER)
        return output && output_operation(output, number, operation);
    *operation = (struct operation){.kind = OPERATION_ACQUIRE, .target = (uint16_t)instrument};
    return !isnan(number);
}

static bool takes_values(const struct epics_server *server, const struct pv *pv)
{
    const struct channel_config *output = output_of(server, pv);
    struct operation operation;
    return operation_for(server, pv, output ? output_range(output).low : 1, &operation) &&
           operation_check(server->engine, server->section->access, &operation) == RESULT_DONE;
}

/* An acknowledgement silences the alarm for every client, so it needs the highest access. */
static bool takes_acknowledgements(const struct epics_server *server, const struct pv *pv)
{
    return server->section->access == ACCESS_CONTROL && pv->id.field == value_field &&
           pv->id.record.kind->traits & RECORD_HAS_ALARMS;
}

bool pv_is_writable(const struct epics_server *server, const struct pv *pv)
{
    return takes_acknowledgements(server, pv) || takes_values(server, pv);
}

/* Always returns false, for `return set_outcome(...)`. */
static bool set_outcome(struct put_outcome *outcome, enum ca_result result, const char *cause)
{
    outcome->result = result;
    text_format(outcome->cause, sizeof outcome->cause, "%s", cause);
    return false;
}

static void release_put(struct put *put)
{
    caller_free(put->caller);
    pv_close(put->table->server->pvs, put->pv);
    if (put->to_output) {
        TAILQ_REMOVE(&put->table->to_outputs, put, output_entry);
        put->table->output_count--;
    }
}

static void end_put(struct put *put, enum ca_result result, const char *cause)
{
    set_outcome(&put->outcome, result, cause);
    release_put(put);
    if (!put->queue) {
        free(put);
        return;
    }
    TAILQ_REMOVE(&put->queue->running, put, entry);
    TAILQ_INSERT_TAIL(&put->queue->ended, put, entry);
    put->queue->ended_count++;
    timer_at(put->queue->wake, 0);
}

/* A reading that is not good still completes the put. It shows as INVALID. */
static bool has_succeeded(const struct put *put)
{
    return caller_code(put->caller) == RESULT_DONE || caller_has_measured(put->caller);
}

static void end_as_its_operation(struct put *put)
{
    struct pv_table *pvs = put->table->server->pvs;
    if (put->to_output && !pv_is_gone(put->pv)) {
        setpoint_end(pv_table_states(pvs), put->pv->id.record.number, has_succeeded(put));
        pv_table_post(pvs, put->pv->id.record);
    }
    end_put(put, has_succeeded(put) ? CA_DONE : CA_WRITE_FAILED, caller_cause(put->caller));
}

static void on_finished(void *context);

/* Returns whether it is running. The operation is made only now, as a reload may have come. */
static bool run_put(struct put *put)
{
    struct epics_server *server = put->table->server;
    struct operation operation;
    if (pv_is_gone(put->pv) || !operation_for(server, put->pv, put->number, &operation)) {
        end_put(put, CA_WRITE_FAILED, "a reload has changed this name");
        return false;
    }
    if (put->to_output)
        setpoint_begin(pv_table_states(server->pvs), put->pv->id.record.number, put->number);
    put->caller = caller_new(server->engine, server->section, on_finished, put);
    if (caller_start(put->caller, &operation, put->peer) == RESULT_PENDING)
        return true;
    end_as_its_operation(put);
    return false;
}

static void run_next_for_output(struct put_table *table, const struct pv *pv)
{
    for (struct put *put = TAILQ_FIRST(&table->to_outputs), *next; put; put = next) {
        next = TAILQ_NEXT(put, output_entry);
        if (put->pv == pv && (put->caller || run_put(put)))
            return;
    }
}

static void on_finished(void *context)
{
    struct put *put = context;
    struct put_table *table = put->table;
    struct pv *pv = pv_retain(put->pv);
    pv_table_catch_up(table->server->pvs);
    end_as_its_operation(put);
    run_next_for_output(table, pv);
    pv_close(table->server->pvs, pv);
}

/* The latest put to an output, if that is a plain one of this client for which no get waits. */
static struct put *latest_plain_put(const struct put_queue *queue, const struct pv *pv)
{
    struct put *last = NULL, *put;
    TAILQ_FOREACH (put, &queue->quota->server->puts->to_outputs, output_entry)
        if (!pv_is_gone(put->pv) && put->pv->id.record.number == pv->id.record.number)
            last = put;
    bool fits = last && last->queue == queue && last->outcome.request.command == CA_WRITE &&
                !last->outcome.get.command;
    return fits ? last : NULL;
}

/* A slider writes faster than a driver follows, and only its latest value matters. */
static bool replaces_waiting_put(struct put_queue *queue, const struct pv *pv,
                                 const struct ca_message *request, double number)
{
    struct put *last = latest_plain_put(queue, pv);
    if (!last || last->caller || request->command != CA_WRITE)
        return false;
    last->number = number;
    return true;
}

bool put_defers_get(struct put_queue *queue, const struct pv *pv, const struct ca_message *get)
{
    bool may_have = !TAILQ_EMPTY(&queue->running) && output_of(queue->quota->server, pv);
    struct put *last = may_have ? latest_plain_put(queue, pv) : NULL;
    if (last)
        last->outcome.get =
            (struct ca_message){get->command, get->type, get->count, .p1 = get->p1, .p2 = get->p2};
    return last;
}

static bool enqueue(struct put_queue *queue, struct pv *pv, double number,
                    struct put_outcome *outcome)
{
    struct put_table *table = queue->quota->server->puts;
    bool to_output = output_of(table->server, pv);
    if (to_output && replaces_waiting_put(queue, pv, &outcome->request, number))
        return true;
    if (to_output && table->output_count == MAX_OUTPUT_PUTS)
        return set_outcome(outcome, CA_WRITE_FAILED, "too many puts to outputs are waiting");
    if (!quota_take(queue->quota, QUOTA_FOR_PUT))
        return set_outcome(outcome, CA_NO_MEMORY, QUOTA_EXCEEDED);

    struct put *put = NEW(struct put);
    pv = to_output ? pv_open_value(table->server->pvs, pv->id.record.number) : pv_retain(pv);
    *put = (struct put){table, queue, .pv = pv, to_output, number, .outcome = *outcome};
    text_format(put->peer, sizeof put->peer, "%s", queue->quota->peer);
    TAILQ_INSERT_TAIL(&queue->running, put, entry);
    if (to_output) {
        TAILQ_INSERT_TAIL(&table->to_outputs, put, output_entry);
        table->output_count++;
        run_next_for_output(table, pv_retain(pv)); /* the put may end at once */
        pv_close(table->server->pvs, pv);
    } else {
        run_put(put);
    }
    return true;
}

static void acknowledge(struct pv_table *pvs, struct record_id record, unsigned type, double number)
{
    record_state_acknowledge(record_state_of(pv_table_states(pvs), record), type, (unsigned)number);
    pv_table_post(pvs, record);
}

/* Some clients wait until they read back what they wrote. */
static void keep_in_process_field(struct pv_table *pvs, struct record_id record, double number)
{
    record_state_of(pv_table_states(pvs), record)->process =
        (uint8_t)fmin(fmax(number, 0), UINT8_MAX);
    pv_table_post(pvs, record);
}

bool put_start(struct put_queue *queue, struct pv *pv, const struct ca_message *request,
               struct put_outcome *outcome)
{
    struct epics_server *server = queue->quota->server;
    struct record_view view;
    struct operation operation;
    double number;
    *outcome = (struct put_outcome){.request = *request};
    outcome->request.payload = NULL;
    bool acknowledges = ca_is_acknowledging_type(request->type);
    if (!(acknowledges ? takes_acknowledgements : takes_values)(server, pv))
        return set_outcome(outcome, CA_NO_WRITE_ACCESS,
                           "this name is read-only, or needs more access");
    enum ca_result result =
        ca_written_number(request, pv_read(server->pvs, pv, &view).menu, &number);
    if (result != CA_DONE)
        return set_outcome(outcome, result, "write one number, or the label of a state");
    if (acknowledges) {
        acknowledge(server->pvs, pv->id.record, request->type, number);
        return set_outcome(outcome, CA_DONE, "");
    }
    if (!operation_for(server, pv, number, &operation))
        return set_outcome(outcome, CA_WRITE_FAILED,
                           "it cannot take this value; see DRVL and DRVH");
    if (pv->id.field == process_field)
        keep_in_process_field(server->pvs, pv->id.record, number);

    bool acquires = operation.kind == OPERATION_ACQUIRE;
    if (acquires && number == 0)
        return set_outcome(outcome, CA_DONE, "");
    if (!acquires || request->command == CA_WRITE_NOTIFY)
        return enqueue(queue, pv, number, outcome);
    operation_trigger(server->engine, server->section->access, operation.target);
    return set_outcome(outcome, CA_DONE, "");
}

bool put_queue_take(struct put_queue *queue, struct put_outcome *outcome)
{
    struct put *put = TAILQ_FIRST(&queue->ended);
    if (!put)
        return false;
    TAILQ_REMOVE(&queue->ended, put, entry);
    queue->ended_count--;
    quota_release(queue->quota, QUOTA_FOR_PUT);
    *outcome = put->outcome;
    free(put);
    return true;
}

void put_queue_init(struct put_queue *queue, struct client_quota *quota, struct timer *wake)
{
    *queue = (struct put_queue){quota, .wake = wake};
    TAILQ_INIT(&queue->running);
    TAILQ_INIT(&queue->ended);
}

void put_queue_free(struct put_queue *queue)
{
    for (struct put_outcome dropped; put_queue_take(queue, &dropped);)
        continue;
    for (struct put *put = TAILQ_FIRST(&queue->running), *next; put; put = next) {
        next = TAILQ_NEXT(put, entry);
        quota_release(queue->quota, QUOTA_FOR_PUT);
        put->queue = NULL;
        if (!put->to_output)
            end_put(put, CA_WRITE_FAILED, "");
    }
}

struct put_table *put_table_new(struct epics_server *server)
{
    struct put_table *table = NEW(struct put_table);
    table->server = server;
    TAILQ_INIT(&table->to_outputs);
    return table;
}

void put_table_free(struct put_table *table)
{
    for (struct put *put = TAILQ_FIRST(&table->to_outputs), *next; put; put = next) {
        next = TAILQ_NEXT(put, output_entry);
        end_put(put, CA_WRITE_FAILED, "");
    }
    free(table);
}
