#include "gateway/lwdaq/relay/relay.h"

#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "gateway/lwdaq/relay/proxy.h"
#include "gateway/lwdaq/relay/scheduler.h"
#include "gateway/lwdaq/relay/steps.h"
#include "proto/bytes.h"

/* After connecting, so that the steps under way end within two seconds and others get in. */
#define LAST_START (1700 * MILLISECOND)
#define IDLE_BEFORE_DISCONNECT (250 * MILLISECOND)
#define PAUSE_BETWEEN_CONNECTIONS (5 * MILLISECOND) /* which older relays need */
#define MIN_FOREIGN_SESSION                                              \
    (15 * MILLISECOND) /* a connection, one block of samples and a pause \
                        */
#define FIRST_BACK_OFF (50 * MILLISECOND)
#define MAX_BACK_OFF SECOND
#define SILENCE_MEANS_BUSY SECOND
#define SILENCE_WHILE_DOWN (2 * SECOND)
/* A pause waits for a heating, but breaks off a long exposure. */
#define MAX_BLOCKED_PAUSE (2500 * MILLISECOND)
#define MAX_GATEWAY_TURN SECOND
#define MAX_CLIENT_WAIT (3 * SECOND) /* between steps; the makers' client gives up after 5 s */
#define CLIENT_OVERDUE_AFTER (3 * SECOND)

struct connection {
    /* A relay that accepts and does not answer may be serving someone else. */
    enum { CONTACT_ANSWERED, CONTACT_AWAITED, CONTACT_SILENT } contact;
    nanos awaited_since;
    unsigned failures; /* since the relay was last healthy */
    nanos opened_at, closed_at, failed_at, connect_after;
};

/* Whether the gateway or a LWDAQ client has the relay. After a client, the gateway gets as long as
 * that took, up to MAX_GATEWAY_TURN. */
struct arbiter {
    enum {
        TURN_GATEWAY,
        TURN_GATEWAY_UNUSED, /* no task has started since the last client left */
        TURN_CLIENT,
        TURN_CLIENT_OVERDUE, /* the log has said that measurements wait for it */
    } turn;
    nanos client_since, client_left_at;
    nanos gateway_until;
};

struct relay {
    struct relay_context *shared;
    const struct relay_config *config;
    struct relay_state state;
    struct connection connection;
    struct arbiter arbiter;
    struct proxy *proxy; /* or NULL */
    struct report {
        enum driver_state state;
        bool failed, has_rival;
    } reported[DRIVERS_IN_CRATE]; /* what the engine was last told */
    struct counter_set counter_set;
};

static const struct counter counters[] = {
    COUNTER(struct relay_counts, connections, "Connections that the relay answered"),
    COUNTER(struct relay_counts, steps, "Steps of acquisitions and operations that ran"),
    COUNTER(struct relay_counts, broken_steps, "Steps that began and did not end well"),
    COUNTER(struct relay_counts, unproven_steps, "Steps spoilt by a driver's reset or its RAM"),
    COUNTER(struct relay_counts, late_steps, "Steps whose exposure or heating lasted too long"),
    COUNTER(struct relay_counts, link_failures, "Connections that failed, for any cause"),
    COUNTER(struct relay_counts, timeouts, "Connections on which the relay fell silent"),
    COUNTER(struct relay_counts, bad_replies, "Replies with a wrong id, length, end or order"),
    COUNTER(struct relay_counts, requests_expired, "Operations that waited too long to start"),
    COUNTER(struct relay_counts, resets, "Software resets that ended a job"),
    {0},
};

/* ---- When to connect, and when to give up ---- */

static void connection_closed(struct connection *connection, nanos now)
{
    connection->closed_at = now;
    connection->connect_after = MAX(connection->connect_after, now + PAUSE_BETWEEN_CONNECTIONS);
}

static void connection_failed(struct connection *connection, nanos now)
{
    nanos back_off = MIN(FIRST_BACK_OFF << MIN(connection->failures, 8), MAX_BACK_OFF);
    /* Waiting for an answer has been back-off enough. */
    connection->connect_after = connection->contact == CONTACT_SILENT ? now : now + back_off;
    connection->contact = CONTACT_ANSWERED;
    connection->failures++;
    connection->failed_at = now;
}

/* While the greeting is unanswered. Returns true when it is time to give up. */
static bool connection_await_greeting(struct connection *connection, bool down,
                                      struct poll_time *time)
{
    if (connection->contact == CONTACT_ANSWERED) {
        connection->contact = CONTACT_AWAITED;
        connection->awaited_since = time->now;
    }
    if (time_reached(time, connection->awaited_since + SILENCE_MEANS_BUSY))
        connection->contact = CONTACT_SILENT;
    /* Once it is down, a fresh connection finds a restarted relay sooner. */
    return time_reached(time, connection->awaited_since +
                                  (down ? SILENCE_WHILE_DOWN : SILENCE_MEANS_DOWN));
}

static bool is_with_client(const struct relay *relay)
{
    return relay->arbiter.turn == TURN_CLIENT || relay->arbiter.turn == TURN_CLIENT_OVERDUE;
}

/* ---- Reporting, and losing the link ---- */

static void report_driver(struct relay *relay, struct driver *driver, struct report *reported)
{
    struct report now = {driver_state(driver), driver_has_failed(driver), driver_has_rival(driver)};
    bool inhibit_changed = now.failed != reported->failed || now.has_rival != reported->has_rival;
    if (now.state == reported->state && !inhibit_changed)
        return;
    *reported = now;
    if (now.state != DRIVER_UP)
        scheduler_drop_claim(driver);
    uint16_t number = (uint16_t)driver->config->number;
    relay->shared->options.driver_changed(relay->shared->options.context, number, inhibit_changed);
    if (now.failed) {
        bool needed[MAX_DRIVERS] = {0};
        needed[number] = true;
        reservation_break(&driver->reservation);
        scheduler_end_needing(driver, needed, STEP_LINK_DOWN, driver_cause(driver));
    }
}

/* Tells the engine of the states that have changed. */
static void report(struct relay *relay)
{
    bool silent = relay->connection.contact == CONTACT_SILENT;
    relay->state.availability = is_with_client(relay) ? RELAY_WITH_CLIENT
                                : silent              ? RELAY_NO_RESPONSE
                                                      : RELAY_AVAILABLE;
    for (size_t i = 0; i < relay->state.driver_count; i++)
        report_driver(relay, &relay->state.drivers[i], &relay->reported[i]);
}

static void disconnect(struct relay *relay, nanos now)
{
    link_close(relay->state.link);
    connection_closed(&relay->connection, now);
    FOR_DRIVERS (driver, &relay->state) {
        readiness_note(&driver->readiness, LINK_WAS_CLOSED, now);
        ownership_note_link_closed(&driver->ownership);
        reservation_break(&driver->reservation);
    }
    relay_wake(&relay->state);
}

void relay_abort(struct relay *relay)
{
    nanos now = clock_now();
    disconnect(relay, now);
    steps_abort(&relay->state, STEP_TIMED_OUT, PAUSE_CAUSE, now);
}

static void note_outage(struct relay *relay, const char *cause, nanos now)
{
    const struct task *work = steps_first_work(&relay->state);
    if (health_fail(&relay->state.health, cause, work, now))
        log_warning("driver %s%s at %s: link-down: %s", relay->config->name,
                    relay->state.driver_count > 1 ? " and its crate" : "", relay->config->address,
                    cause);
    FOR_DRIVERS (driver, &relay->state) {
        restore_invalidate_switches(&driver->restore);
        /* With no work under way, no job can be what held the relay up. */
        driver->had_stuck_job &= work != NULL;
    }
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct relay *relay = context;
    struct relay_counts *counts = &relay->state.counts;
    nanos now = clock_now();
    counts->link_failures++;
    counts->timeouts += fault == FAULT_TIMEOUT;
    counts->bad_replies += fault == FAULT_BAD_REPLY;
    /* A relay may drop an idle connection, or refuse one that follows another too closely. */
    if (fault != FAULT_CLOSED || relay->connection.failures || steps_first_work(&relay->state))
        note_outage(relay, cause, now);
    connection_failed(&relay->connection, now);
    disconnect(relay, now);
    steps_abort(&relay->state, fault == FAULT_TIMEOUT ? STEP_TIMED_OUT : STEP_LINK_DOWN,
                relay->state.health.cause, now);
    FOR_DRIVERS (driver, &relay->state)
        readiness_note(&driver->readiness, DRIVER_NEEDS_CHECK, now);
    report(relay);
}

/* ---- Whose turn it is ---- */

/* The gateway's turn counts as used once a task has started in it. */
static void update_turn(struct relay *relay)
{
    if (relay->arbiter.turn == TURN_GATEWAY_UNUSED &&
        relay->state.task_began_at >= relay->arbiter.client_left_at)
        relay->arbiter.turn = TURN_GATEWAY;
}

/* When the gateway should stop starting tasks, for the sake of a waiting client. */
static nanos client_due(const struct relay *relay)
{
    return relay_has_waiting_client(relay) && relay->arbiter.turn == TURN_GATEWAY
               ? relay->arbiter.gateway_until
               : NEVER;
}

/* `hold = always` waits for the ownership check, since another gateway can renew its marker only
 * if it gets the relay. */
static bool stays_connected(const struct relay *relay)
{
    bool holds = relay->config->hold == HOLD_ALWAYS;
    FOR_DRIVERS (driver, &relay->state)
        holds &= !driver->restore.rival_possible;
    return holds;
}

static void update_last_start(struct relay *relay)
{
    update_turn(relay);
    nanos gateway_end = stays_connected(relay) ? NEVER : relay->connection.opened_at + LAST_START;
    relay->state.last_start = MIN(client_due(relay), gateway_end);
}

/* Steps that are under way go ahead of new ones, except for maintenance, which is short, tasks
 * with `link_priority`, and one task ahead of each picture. */
static bool send_next(struct relay_state *state, const struct relay_demand *demand,
                      struct poll_time *time)
{
    return (demand->link_priority && steps_continue(state, true, time)) ||
           (demand->maintenance && scheduler_start_maintenance(state, time)) ||
           (demand->link_priority && scheduler_start_with_priority(state, time)) ||
           (steps_want_next_exposure(state, time->now) && scheduler_start_one(state, time)) ||
           steps_continue(state, false, time) || scheduler_start_one(state, time);
}

/* Sends all that can be sent, and disconnects if the relay is idle or others should get in. */
static void use_link(struct relay *relay, const struct relay_demand *demand, struct poll_time *time)
{
    struct relay_state *state = &relay->state;
    if (state->paused && steps_blocked_until(state) > time->now + MAX_BLOCKED_PAUSE) {
        relay_abort(relay);
        return;
    }
    do
        update_last_start(relay);
    while (link_state(state->link) == LINK_OPEN && link_has_room(state->link) &&
           send_next(state, demand, time));
    link_flush(state->link);
    if (!TAILQ_EMPTY(&state->steps) || demand->kept_until)
        return;
    bool idle = !demand->tasks && !demand->maintenance && !stays_connected(relay) &&
                time_reached(time, state->worked_at + IDLE_BEFORE_DISCONNECT);
    if (idle || time_reached(time, state->last_start))
        disconnect(relay, time->now);
}

static void run_link(struct relay *relay, const struct relay_demand *demand, struct poll_time *time)
{
    enum link_state state = link_state(relay->state.link);
    bool down = relay->state.health.state == HEALTH_FAILED;
    if (state == LINK_OPEN)
        use_link(relay, demand, time);
    else if (state == LINK_GREETING && connection_await_greeting(&relay->connection, down, time))
        on_failed(relay, FAULT_TIMEOUT, "the relay accepts connections but does not answer");
    else if (state == LINK_CLOSED && (demand->tasks || demand->maintenance) &&
             time_reached(time, relay->connection.connect_after))
        link_open(relay->state.link, relay->config);
}

/* Whether an idle relay goes to a waiting client at once. */
static bool must_yield(const struct relay *relay, const struct relay_demand *demand,
                       struct poll_time *time)
{
    const struct connection *connection = &relay->connection;
    nanos waiting_since = proxy_waiting_since(relay->proxy);
    if (waiting_since == NEVER)
        return false;
    bool failed_since_client =
        connection->failures && connection->failed_at > relay->arbiter.client_left_at;
    if (connection->contact == CONTACT_SILENT ||
        (link_state(relay->state.link) == LINK_CLOSED && failed_since_client))
        return true; /* the gateway cannot use it anyway */
    if (demand->maintenance != MAINTENANCE_URGENT &&
        (!demand->waiting || time_reached(time, client_due(relay))))
        return true;
    return time_reached(time, MAX(waiting_since, relay->arbiter.client_left_at) + MAX_CLIENT_WAIT);
}

/* True if the relay belongs to a client, or is about to. */
static bool hand_over(struct relay *relay, const struct relay_demand *demand,
                      struct poll_time *time)
{
    update_turn(relay);
    if (!TAILQ_EMPTY(&relay->state.steps) || demand->kept_until || !must_yield(relay, demand, time))
        return false;
    if (link_state(relay->state.link) != LINK_CLOSED)
        disconnect(relay, time->now);
    if (time_reached(time, relay->connection.closed_at + PAUSE_BETWEEN_CONNECTIONS)) {
        relay->arbiter.turn = TURN_CLIENT;
        relay->arbiter.client_since = time->now;
        proxy_admit(relay->proxy, relay->state.last_base);
        relay_wake(&relay->state);
    }
    return true;
}

/* Warns of a client that holds up measurements, and closes it after `max_turn`. */
static void watch_client(struct relay *relay, const struct relay_demand *demand,
                         struct poll_time *time)
{
    /* While the link counts as down no task is queued, but the channels wait all the same. */
    if (!demand->waiting && !relay->connection.failures)
        return;
    nanos since = relay->arbiter.client_since, max_turn = relay->config->max_turn;
    if (max_turn != NEVER && time_reached(time, since + max_turn)) {
        proxy_evict(relay->proxy, "its turn was longer than max_turn");
    } else if (relay->arbiter.turn == TURN_CLIENT &&
               time_reached(time, since + CLIENT_OVERDUE_AFTER)) {
        relay->arbiter.turn = TURN_CLIENT_OVERDUE;
        log_warning("driver %s: measurements wait for the LWDAQ client at %s", relay->config->name,
                    proxy_client_name(relay->proxy));
    }
}

/* ---- The pass, and the events that cause one ---- */

static void make_pass(void *context)
{
    struct relay *relay = context;
    struct poll_time time = poll_time_at(clock_now());
    report(relay);
    timer_at(relay->state.wake, NEVER);
    struct relay_demand demand = scheduler_demand(&relay->state, &time);
    relay->state.contended = demand.working > 1;
    relay->state.kept_until = demand.kept_until;
    if (is_with_client(relay))
        watch_client(relay, &demand, &time);
    else if (!hand_over(relay, &demand, &time))
        run_link(relay, &demand, &time);
    report(relay);
    timer_no_later_than(relay->state.wake, time.wake);
}

static void on_opened(void *context)
{
    struct relay *relay = context;
    nanos now = clock_now();
    relay->state.counts.connections++;
    relay->connection.contact = CONTACT_ANSWERED;
    relay->connection.opened_at = now;
    /* Another client may have measured since the last connection. */
    bool interrupted = now - relay->connection.closed_at > MIN_FOREIGN_SESSION;
    FOR_DRIVERS (driver, &relay->state) {
        readiness_note(&driver->readiness, DRIVER_NEEDS_CHECK, now);
        if (interrupted)
            restore_invalidate_awake(&driver->restore);
    }
}

static void on_batch_done(void *context, void *tag)
{
    struct relay *relay = context;
    steps_batch_done(&relay->state, tag, clock_now());
    if (relay->state.health.state == HEALTH_GOOD)
        relay->connection.failures = 0;
}

static void on_client_waiting(void *context)
{
    relay_wake(&((struct relay *)context)->state);
}

static void on_client_left(void *context, const struct proxy_session_result *result)
{
    struct relay *relay = context;
    nanos now = clock_now();
    if (relay->arbiter.turn == TURN_CLIENT_OVERDUE)
        log_info("driver %s: the LWDAQ client has left", relay->config->name);
    relay->arbiter.turn = TURN_GATEWAY_UNUSED;
    relay->arbiter.client_left_at = now;
    relay->arbiter.gateway_until = now + MIN(now - relay->arbiter.client_since, MAX_GATEWAY_TURN);
    connection_closed(&relay->connection, now);
    if (result->answered)
        relay->connection.contact = CONTACT_ANSWERED;
    for (size_t i = 0; i < relay->state.driver_count; i++)
        restore_note_client(&relay->state.drivers[i].restore, result->selected[i], result->orderly);
    relay->state.availability = RELAY_AVAILABLE;
    relay_wake(&relay->state);
}

/* ---- Setting up ---- */

bool relay_listen(struct relay *relay, struct diag *diag)
{
    static const struct proxy_events events = {on_client_waiting, on_client_left};
    if (!relay->config->listen.length || relay->proxy)
        return true;
    relay->proxy = proxy_open(&relay->shared->options.links, &relay->config, &events, relay, diag);
    return relay->proxy;
}

void relay_stop_listening(struct relay *relay)
{
    proxy_close(relay->proxy);
    relay->proxy = NULL;
}

bool relay_has_waiting_client(const struct relay *relay)
{
    return proxy_waiting_since(relay->proxy) != NEVER;
}

const struct relay_config *relay_config(const struct relay *relay)
{
    return relay->config;
}

void relay_adopt(struct relay *relay, const struct relay_config *config)
{
    relay->config = config;
    for (size_t i = 0; i < config->driver_count; i++)
        relay->state.drivers[i].config = config->drivers[i];
}

void relay_register_drivers(struct relay *relay)
{
    FOR_DRIVERS (driver, &relay->state)
        relay->shared->drivers[driver->config->number] = driver;
}

struct relay *relay_new(struct relay_context *shared, const struct relay_config *config)
{
    static const struct link_events events = {on_opened, on_batch_done, make_pass, on_failed};
    struct loop *loop = shared->options.links.loop;
    struct relay *relay = NEW(struct relay);
    relay->shared = shared;
    relay->config = config;
    struct driver *drivers = xcalloc(config->driver_count, sizeof *drivers);
    relay->state = (struct relay_state){
        .link = link_new(&shared->options.links, &events, relay),
        .wake = timer_new(loop, make_pass, relay),
        .drivers = drivers,
        .driver_count = config->driver_count,
        .all_drivers = shared->drivers,
        /* Guard values must differ from those that an earlier process left in RAM. */
        .next_guard = (uint32_t)clock_unix()};
    TAILQ_INIT(&relay->state.steps);
    for (size_t i = 0; i < config->driver_count; i++) {
        const struct driver_config *driver = config->drivers[i];
        driver_init(&drivers[i], driver, &relay->state);
        drivers[i].restore =
            (struct pending_restore){.switches = &shared->options.switches[driver->number],
                                     .powers_on = driver->power == POWER_ON,
                                     .restores_outputs = shared->options.serve};
        drivers[i].ownership.self = &shared->gateway_id;
        relay->reported[i].state = DRIVER_NONE;
    }
    counters_add(&loop->counters, &relay->counter_set, "relay", config->name, counters,
                 &relay->state.counts);
    return relay;
}

void relay_free(struct relay *relay)
{
    proxy_close(relay->proxy);
    counters_remove(&relay->counter_set);
    link_close(relay->state.link);
    steps_abort(&relay->state, STEP_NOT_RUN, "", clock_now());
    link_free(relay->state.link);
    FOR_DRIVERS (driver, &relay->state)
        driver_free(driver);
    timer_free(relay->state.wake);
    free(relay->state.drivers);
    free(relay);
}
