#include <stdlib.h>
#include <string.h>

#include "adapters/opcua/server.h"
#include "gateway/base/text.h"
#include "gateway/channels/ranges.h"
#include "gateway/engine/operations.h"

enum { MAX_REQUESTS = 1024 }; /* of all clients, running or waiting */

/* A method call, or a write to an output. */
struct opcua_request {
    TAILQ_ENTRY(opcua_request) entry;
    struct opcua_requests *requests;
    struct caller *caller; /* while its operation runs */
    void *call;            /* the library's handle, while someone waits for the answer */
    double value;
    char id[OPCUA_ID_SIZE];
    char peer[ENDPOINT_TEXT_SIZE];
};

struct opcua_requests {
    struct opcua_server *server;
    TAILQ_HEAD(, opcua_request) all; /* an output takes its writes one at a time, in this order */
    size_t count;
    struct throttle failure_log;
};

bool node_takes_requests(const struct opcua_node *node)
{
    return node->kind == NODE_ACQUIRE || node->kind == NODE_ACQUIRE_METHOD ||
           (node->kind == NODE_VALUE && is_output(node->channel));
}

/* For a node that takes requests. False if it is an output that cannot have this value. */
static bool operation_for(const struct opcua_node *node, double value, struct operation *operation)
{
    if (node->kind == NODE_VALUE)
        return output_operation(node->channel, value, operation);
    *operation =
        (struct operation){.kind = OPERATION_ACQUIRE, .target = (uint16_t)node->source->number};
    return true;
}

bool request_is_allowed(const struct opcua_server *server, const struct opcua_node *node)
{
    struct operation operation;
    return node_takes_requests(node) &&
           operation_for(node, node->kind == NODE_VALUE ? output_range(node->channel).low : 0,
                         &operation) &&
           operation_check(server->engine, server->section->access, &operation) == RESULT_DONE;
}

static UA_StatusCode status_of(enum result_code code)
{
    static const UA_StatusCode statuses[] = {
        [RESULT_IDLE] = UA_STATUSCODE_BADINTERNALERROR,
        [RESULT_DONE] = UA_STATUSCODE_GOOD,
        [RESULT_PENDING] = UA_STATUSCODE_GOOD,
        [RESULT_BAD_REQUEST] = UA_STATUSCODE_BADINVALIDARGUMENT,
        [RESULT_NOT_ALLOWED] = UA_STATUSCODE_BADUSERACCESSDENIED,
        [RESULT_LINK_DOWN] = UA_STATUSCODE_BADNOCOMMUNICATION,
        [RESULT_TIMED_OUT] = UA_STATUSCODE_BADTIMEOUT,
        [RESULT_BUSY] = UA_STATUSCODE_BADRESOURCEUNAVAILABLE,
        [RESULT_NOT_GOOD] = UA_STATUSCODE_BADOUTOFSERVICE, /* a call that measured nothing */
    };
    return statuses[code];
}

/* A reading that is not good still completes a call. Its channel shows what is wrong. */
static UA_StatusCode result_of(const struct caller *caller)
{
    return caller_has_measured(caller) ? UA_STATUSCODE_GOOD : status_of(caller_code(caller));
}

static UA_StatusCode count_request(struct opcua_server *server, UA_StatusCode status)
{
    server->counts.operations++;
    server->counts.refused_operations += status != UA_STATUSCODE_GOOD;
    return status;
}

static void answer_call(struct opcua_server *server, void *call, UA_StatusCode status)
{
    nodestore_catch_up(server->nodestore);
    UA_Server_setAsyncOperationResult(
        server->library, &(UA_AsyncOperationResponse){.callMethodResult.statusCode = status}, call);
    server->send_results(server->library, NULL);
}

static void free_request(struct opcua_request *request)
{
    TAILQ_REMOVE(&request->requests->all, request, entry);
    request->requests->count--;
    caller_free(request->caller);
    free(request);
}

static struct opcua_request *first_request_for(struct opcua_requests *requests, const char *id)
{
    struct opcua_request *request = TAILQ_FIRST(&requests->all);
    while (request && strcmp(request->id, id) != 0)
        request = TAILQ_NEXT(request, entry);
    return request;
}

static void on_finished(void *context);

/* The operation is made only now, as a reload may have come while it waited. */
static UA_StatusCode start_request(struct opcua_request *request)
{
    struct opcua_server *server = request->requests->server;
    struct opcua_node node;
    struct operation operation;
    if (!node_find(engine_config(server->engine), request->id, &node) ||
        !node_takes_requests(&node) || !operation_for(&node, request->value, &operation))
        return UA_STATUSCODE_BADNODEIDUNKNOWN;
    request->caller = caller_new(server->engine, server->section, on_finished, request);
    caller_start(request->caller, &operation, request->peer);
    return result_of(request->caller);
}

static bool is_running(const struct opcua_request *request)
{
    return request->caller && caller_code(request->caller) == RESULT_PENDING;
}

/* A write has been answered already, so only the log can tell of its failure. */
static void end_request(struct opcua_request *request, UA_StatusCode status)
{
    struct opcua_server *server = request->requests->server;
    server->counts.failed_operations += status != UA_STATUSCODE_GOOD;
    if (request->call)
        answer_call(server, request->call, status);
    else if (status != UA_STATUSCODE_GOOD)
        log_warning_throttled(
            &request->requests->failure_log, "%s: what %s asked of %s was not done: %s",
            server->section->label, request->peer, request->id,
            request->caller ? caller_cause(request->caller) : "a reload has changed it");
    free_request(request);
}

static void on_finished(void *context)
{
    struct opcua_request *request = context;
    struct opcua_requests *requests = request->requests;
    char id[OPCUA_ID_SIZE];
    memcpy(id, request->id, sizeof id);
    end_request(request, result_of(request->caller));
    while ((request = first_request_for(requests, id)) && !request->caller) {
        UA_StatusCode status = start_request(request);
        if (!is_running(request))
            end_request(request, status);
    }
}

/* NULL if there are too many. */
static struct opcua_request *add_request(struct opcua_requests *requests, const char *id)
{
    if (requests->count == MAX_REQUESTS)
        return NULL;
    struct opcua_request *request = NEW(struct opcua_request);
    request->requests = requests;
    text_format(request->id, sizeof request->id, "%s", id);
    text_format(request->peer, sizeof request->peer, "%s", requests->server->peer);
    TAILQ_INSERT_TAIL(&requests->all, request, entry);
    requests->count++;
    return request;
}

/* The engine refuses such a write only when its turn comes, which is too late for the answer. */
static bool has_given_way(const struct engine *engine, const struct channel_config *output)
{
    return status_quality(engine_channel(engine, output->number)->status) == QUALITY_STOPPED &&
           engine_health(engine) & HEALTH_RIVAL;
}

static UA_StatusCode write_output(struct opcua_requests *requests, const struct opcua_node *node,
                                  double value)
{
    struct operation operation;
    if (!operation_for(node, value, &operation))
        return UA_STATUSCODE_BADOUTOFRANGE;
    if (has_given_way(requests->server->engine, node->channel))
        return UA_STATUSCODE_BADUSERACCESSDENIED;
    struct opcua_request *request = add_request(requests, node->name);
    if (!request)
        return UA_STATUSCODE_BADTOOMANYOPERATIONS;
    request->value = value;
    if (first_request_for(requests, node->name) != request)
        return UA_STATUSCODE_GOOD;
    UA_StatusCode status = start_request(request);
    if (!is_running(request))
        free_request(request);
    return status;
}

UA_StatusCode requests_write(struct opcua_requests *requests, const struct opcua_node *node,
                             const UA_DataValue *value)
{
    struct opcua_server *server = requests->server;
    if (!value->hasValue ||
        !UA_Variant_hasScalarType(&value->value, node_attributes(node).data_type))
        return count_request(server, UA_STATUSCODE_BADTYPEMISMATCH);
    if (value->hasStatus && value->status != UA_STATUSCODE_GOOD)
        return count_request(server, UA_STATUSCODE_BADWRITENOTSUPPORTED);
    if (node->kind == NODE_VALUE)
        return count_request(server, write_output(requests, node, *(double *)value->value.data));
    if (!*(UA_Boolean *)value->value.data)
        return UA_STATUSCODE_GOOD;
    return count_request(server,
                         status_of(operation_trigger(server->engine, server->section->access,
                                                     node->source->number)));
}

/* The library checks nothing of a method that answers later: not its object, nor its arguments,
 * nor the client's rights. */
static UA_StatusCode check_call(const struct opcua_server *server, const UA_CallMethodRequest *call,
                                char id[OPCUA_ID_SIZE])
{
    struct opcua_node method;
    char object[OPCUA_ID_SIZE];
    if (!node_id_text(&call->methodId, id) ||
        !node_find(engine_config(server->engine), id, &method) ||
        method.kind != NODE_ACQUIRE_METHOD || !node_id_text(&call->objectId, object) ||
        strcmp(object, method.name) != 0)
        return UA_STATUSCODE_BADMETHODINVALID;
    return call->inputArgumentsSize ? UA_STATUSCODE_BADTOOMANYARGUMENTS : UA_STATUSCODE_GOOD;
}

static void start_call(struct opcua_requests *requests, const UA_CallMethodRequest *call,
                       void *handle)
{
    char id[OPCUA_ID_SIZE];
    struct opcua_request *request;
    /* A call that its client has cancelled leaves its handle free for a new one. */
    TAILQ_FOREACH (request, &requests->all, entry)
        if (request->call == handle)
            request->call = NULL;

    UA_StatusCode status = check_call(requests->server, call, id);
    request = status == UA_STATUSCODE_GOOD ? add_request(requests, id) : NULL;
    if (status == UA_STATUSCODE_GOOD)
        status = request ? start_request(request) : UA_STATUSCODE_BADTOOMANYOPERATIONS;
    count_request(requests->server, status);
    if (request && is_running(request)) {
        request->call = handle;
        return;
    }
    if (request)
        free_request(request);
    answer_call(requests->server, handle, status);
}

void requests_take_calls(struct opcua_requests *requests)
{
    UA_AsyncOperationType type;
    const UA_AsyncOperationRequest *call;
    void *handle;
    while (UA_Server_getAsyncOperationNonBlocking(requests->server->library, &type, &call, &handle,
                                                  NULL))
        start_call(requests, &call->callMethodRequest, handle);
}

void requests_forget_calls(struct opcua_requests *requests)
{
    struct opcua_request *request;
    TAILQ_FOREACH (request, &requests->all, entry)
        request->call = NULL;
}

struct opcua_requests *requests_new(struct opcua_server *server)
{
    struct opcua_requests *requests = NEW(struct opcua_requests);
    requests->server = server;
    TAILQ_INIT(&requests->all);
    return requests;
}

void requests_free(struct opcua_requests *requests)
{
    for (struct opcua_request *request = TAILQ_FIRST(&requests->all), *next; request;
         request = next) {
        next = TAILQ_NEXT(request, entry);
        free_request(request);
    }
    free(requests);
}
