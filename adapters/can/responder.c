#include "adapters/can/responder.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/can/addresses.h"
#include "gateway/base/text.h"
#include "gateway/base/throttle.h"

/* How long a request waits for its operation. The rest of REPLY_TIME is for the bus. */
#define PATIENCE (150 * MILLISECOND)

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

struct responder {
    struct node_state state;
    const struct can_settings *settings;
    struct transport *bus;
    /* Between callbacks the first of these waits for its operation, and the rest for their turn. */
    struct request waiting[MAX_WAITING];
    size_t first, count;
    struct timer *patience;
    struct throttle clash_log;
    struct responder_counts counts;
    struct counter_set counter_set;
};

static void answer_first(struct responder *responder, const struct can_message *reply)
{
    nanos deadline = responder->waiting[responder->first].arrival + REPLY_TIME;
    responder->first = (responder->first + 1) % MAX_WAITING;
    responder->count--;
    responder->bus->ops->send(responder->bus, reply, LANE_URGENT, deadline);
}

static void serve_waiting(struct responder *responder)
{
    while (responder->count) {
        const struct request *request = &responder->waiting[responder->first];
        struct can_message reply;
        struct operation operation;
        if (request_serve(&responder->state, request, &reply, &operation)) {
            /* A request that is too old to answer is not carried out, since its host has given up.
             */
            enum result_code code = RESULT_TIMED_OUT;
            if (clock_now() < request->arrival + REPLY_TIME)
                code = caller_start(responder->state.caller, &operation, responder->bus->name);
            if (code == RESULT_PENDING) {
                timer_at(responder->patience, request->arrival + PATIENCE);
                return;
            }
            reply = request_conclude(&responder->state, request, code);
        }
        answer_first(responder, &reply);
    }
}

/* The operation has ended, or the request can wait no longer. */
static void conclude(void *context)
{
    struct responder *responder = context;
    if (!responder->count)
        return;
    enum result_code code = caller_code(responder->state.caller);
    struct can_message reply =
        request_conclude(&responder->state, &responder->waiting[responder->first], code);
    responder->counts.answered_pending += code == RESULT_PENDING;
    timer_at(responder->patience, NEVER);
    answer_first(responder, &reply);
    serve_waiting(responder);
}

static void take(struct responder *responder, const struct request *request)
{
    responder->counts.requests++;
    if (responder->count == MAX_WAITING)
        conclude(responder);
    responder->waiting[(responder->first + responder->count) % MAX_WAITING] = *request;
    if (++responder->count == 1)
        serve_waiting(responder);
}

/* Fills in who the request's node is. False if it is not one of the gateway's. */
static bool identify(const struct responder *responder, struct request *request)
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

static void hear_as_node(struct responder *responder, struct request *request)
{
    unsigned command = request->route.command;
    if (!identify(responder, request))
        return;
    if (hlp_goes_up(command)) {
        responder->counts.node_clashes++;
        warn_seldom(&responder->clash_log,
                    "CAN on %s: another device sends as node 0x%02X; give each its own node",
                    responder->bus->name, request->route.node);
    } else if (command == HLP_READ || command == HLP_WRITE) {
        if (request->length)
            take(responder, request);
        else
            responder->counts.empty_requests++;
    }
}

void responder_hear(struct responder *responder, struct hlp_route route,
                    const struct can_message *message, nanos arrival)
{
    struct request request = {.route = route, .length = message->length, .arrival = arrival};
    memcpy(request.data, message->data, message->length);
    if (route.node != HLP_BROADCAST)
        hear_as_node(responder, &request);
    else if (!hlp_goes_up(route.command))
        for (request.route.node = 1; request.route.node < HLP_BROADCAST; request.route.node++)
            hear_as_node(responder, &request);
}

bool responder_owes_reply(const struct responder *responder)
{
    return responder->count > 0;
}

struct responder *responder_new(struct engine *engine, const struct adapter_config *section,
                                struct transport *bus, const struct transport *tray,
                                const char *instance)
{
    struct loop *loop = engine_loop(engine);
    struct responder *responder = NEW(struct responder);
    responder->state.engine = engine;
    responder->state.caller = caller_new(engine, section, conclude, responder);
    responder->state.tray = tray;
    responder->settings = section->settings;
    responder->bus = bus;
    responder->patience = timer_new(loop, conclude, responder);
    counters_add(&loop->counters, &responder->counter_set, "can", instance, counters,
                 &responder->counts);
    return responder;
}

void responder_free(struct responder *responder)
{
    if (!responder)
        return;
    counters_remove(&responder->counter_set);
    timer_free(responder->patience);
    caller_free(responder->state.caller);
    free(responder);
}
