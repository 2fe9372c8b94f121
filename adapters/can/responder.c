#include "adapters/can/responder.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/can/requests.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

/* How long a request waits for its operation. The rest of CAN_REPLY_TIME is for the bus. */
#define OPERATION_WAIT (150 * MILLISECOND)

enum { MAX_WAITING = 256 };

struct responder_counts {
    uint64_t requests, answered_pending, empty_requests, node_clashes;
};

#define NODE_COUNTER(field, text) COUNTER(struct responder_counts, field, text)
static const struct counter counters[] = {
    NODE_COUNTER(requests, "Requests to the gateway's nodes"),
    NODE_COUNTER(answered_pending, "Requests answered before their operation had ended"),
    NODE_COUNTER(empty_requests, "Requests without an address, which get no reply"),
    NODE_COUNTER(node_clashes, "Frames that another device sent as one of the gateway's nodes"),
    {0},
};

struct can_responder {
    struct can_node_state state;
    const struct can_settings *settings;
    struct can_transport *bus;
    /* Between callbacks the first of these waits for its operation, and the rest for their turn. */
    struct can_request waiting[MAX_WAITING];
    size_t first, count;
    struct timer *operation_timer;
    struct throttle clash_log;
    struct responder_counts counts;
    struct counter_set counter_set;
};

static void answer_first(struct can_responder *responder, const struct can_message *reply)
{
    nanos deadline = responder->waiting[responder->first].arrival + CAN_REPLY_TIME;
    responder->first = (responder->first + 1) % MAX_WAITING;
    responder->count--;
    responder->bus->ops->send(responder->bus, reply, CAN_PRIORITY_REPLY, deadline);
}

static void serve_waiting(struct can_responder *responder)
{
    while (responder->count) {
        const struct can_request *request = &responder->waiting[responder->first];
        struct can_message reply;
        struct operation operation;
        if (can_request_serve(&responder->state, request, &reply, &operation)) {
            /* The host has given up on a request this old, so do not carry it out. */
            enum result_code code = RESULT_TIMED_OUT;
            if (clock_now() < request->arrival + CAN_REPLY_TIME)
                code = caller_start(responder->state.caller, &operation, responder->bus->name);
            if (code == RESULT_PENDING) {
                timer_at(responder->operation_timer, request->arrival + OPERATION_WAIT);
                return;
            }
            reply = can_request_reply(&responder->state, request, code);
        }
        answer_first(responder, &reply);
    }
}

/* The operation has ended, or the request can wait no longer. */
static void answer_operation(void *context)
{
    struct can_responder *responder = context;
    if (!responder->count)
        return;
    enum result_code code = caller_code(responder->state.caller);
    struct can_message reply =
        can_request_reply(&responder->state, &responder->waiting[responder->first], code);
    responder->counts.answered_pending += code == RESULT_PENDING;
    timer_at(responder->operation_timer, NEVER);
    answer_first(responder, &reply);
    serve_waiting(responder);
}

static void take(struct can_responder *responder, const struct can_request *request)
{
    responder->counts.requests++;
    if (responder->count == MAX_WAITING)
        answer_operation(responder);
    responder->waiting[(responder->first + responder->count) % MAX_WAITING] = *request;
    if (++responder->count == 1)
        serve_waiting(responder);
}

/* Fills in who the request's node is. False if it is not one of the gateway's. */
static bool identify(const struct can_responder *responder, struct can_request *request)
{
    const struct can_settings *settings = responder->settings;
    struct hlp_route route = request->route;
    const struct driver_config *driver = can_driver_at(
        settings, engine_config(responder->state.engine), route.via ? route.via : route.node);
    request->driver = driver ? (uint8_t)driver->number : 0;
    if (route.via) {
        request->role = ROLE_SOCKET;
        return driver && route.node >= HLP_FIRST_BOARD && route.node < HLP_FIRST_BOARD + HLP_BOARDS;
    }
    bool is_tray = route.node == settings->tray_node;
    request->role = driver ? ROLE_DRIVER : is_tray ? ROLE_TRAY : ROLE_HUB;
    return driver || is_tray || route.node == can_hub_node(settings);
}

static void receive_as_node(struct can_responder *responder, struct can_request *request)
{
    unsigned command = request->route.command;
    if (!identify(responder, request))
        return;
    if (hlp_goes_up(command)) {
        responder->counts.node_clashes++;
        log_warning_throttled(
            &responder->clash_log,
            "CAN on %s: another device sends as node 0x%02X; give each its own node",
            responder->bus->name, request->route.node);
    } else if (command == HLP_READ || command == HLP_WRITE) {
        if (request->length)
            take(responder, request);
        else
            responder->counts.empty_requests++;
    }
}

void responder_receive(struct can_responder *responder, struct hlp_route route,
                       const struct can_message *message, nanos arrival)
{
    struct can_request request = {.route = route, .length = message->length, .arrival = arrival};
    memcpy(request.data, message->data, message->length);
    if (route.node != HLP_BROADCAST)
        receive_as_node(responder, &request);
    else if (!hlp_goes_up(route.command))
        for (request.route.node = 1; request.route.node < HLP_BROADCAST; request.route.node++)
            receive_as_node(responder, &request);
}

bool responder_is_busy(const struct can_responder *responder)
{
    return responder->count > 0;
}

struct can_responder *responder_new(struct engine *engine, const struct adapter_config *section,
                                    struct can_transport *bus, const struct can_transport *tray,
                                    const char *instance)
{
    struct loop *loop = engine_loop(engine);
    struct can_responder *responder = NEW(struct can_responder);
    responder->state.engine = engine;
    responder->state.caller = caller_new(engine, section, answer_operation, responder);
    responder->state.tray = tray;
    responder->settings = section->settings;
    responder->bus = bus;
    responder->operation_timer = timer_new(loop, answer_operation, responder);
    counters_add(&loop->counters, &responder->counter_set, "can", instance, counters,
                 &responder->counts);
    return responder;
}

void responder_free(struct can_responder *responder)
{
    counters_remove(&responder->counter_set);
    timer_free(responder->operation_timer);
    caller_free(responder->state.caller);
    free(responder);
}
