#include "gateway/lwdaq/relay/relay.h"

#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/lwdaq/relay/connection.h"
#include "gateway/lwdaq/relay/sharing.h"
#include "gateway/lwdaq/relay/turns.h"
#include "proto/bytes.h"

/* A pause waits for a heating, but breaks off a long exposure. */
#define MAX_BLOCKED_PAUSE (2500 * MILLISECOND)

struct relay {
    struct relay_context *shared;
    const struct relay_config *config;
    struct link *link;
    struct connection connection;
    struct uplink uplink;
    struct traffic traffic;
    struct dispatch dispatch;
    struct sharing *sharing; /* or NULL */
    struct turns turns;
    struct report {
        enum driver_state state;
        bool failed, has_rival;
    } reported[DRIVERS_IN_CRATE];
    struct counter_set counter_set;
};

#define FOR_DRIVERS(each, relay)                             \
    for (struct driver * (each) = (relay)->dispatch.drivers; \
         (each) < (relay)->dispatch.drivers + (relay)->dispatch.count; (each)++)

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

static void report_driver(struct relay *relay, struct driver *driver, struct report *reported)
{
    struct report now = {driver_state(driver), driver_has_failed(driver), driver_has_rival(driver)};
    bool obstacle_changed = now.failed != reported->failed || now.has_rival != reported->has_rival;
    if (now.state == reported->state && !obstacle_changed)
        return;
    *reported = now;
    if (now.state != DRIVER_UP)
        driver_drop_claim(driver);
    uint16_t number = (uint16_t)driver->config->number;
    relay->shared->driver_changed(relay->shared->context, number, obstacle_changed);
    if (now.failed) {
        bool needed[MAX_DRIVERS] = {0};
        needed[number] = true;
        reservation_break(&driver->reservation);
        driver_end_needing(driver, needed, STEP_LINK_DOWN, driver_cause(driver));
    }
}

/* Tells the engine of the states that have changed. */
static void report(struct relay *relay)
{
    bool silent = relay->connection.contact == CONTACT_SILENT;
    relay->uplink.availability = turns_are_with_guest(&relay->turns) ? RELAY_WITH_GUEST
                                 : silent                            ? RELAY_SILENT_TO_US
                                                                     : RELAY_AT_HAND;
    for (size_t i = 0; i < relay->dispatch.count; i++)
        report_driver(relay, &relay->dispatch.drivers[i], &relay->reported[i]);
}

static void let_go(struct relay *relay, nanos now)
{
    link_close(relay->link);
    connection_closed(&relay->connection, now);
    FOR_DRIVERS (driver, relay)
        driver_link_closed(driver, now);
    uplink_wake(&relay->uplink);
}

void relay_abort(struct relay *relay)
{
    nanos now = clock_now();
    let_go(relay, now);
    traffic_break(&relay->traffic, STEP_TIMED_OUT, PAUSE_CAUSE, now);
}

static void note_outage(struct relay *relay, const char *cause, nanos now)
{
    if (health_fail(&relay->uplink.health, cause, traffic_first_work(&relay->traffic), now))
        log_warning("driver %s%s at %s: link-down: %s", relay->config->name,
                    relay->dispatch.count > 1 ? " and its crate" : "", relay->config->address,
                    cause);
    FOR_DRIVERS (driver, relay)
        settling_doubt_switches(&driver->settling);
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct relay *relay = context;
    struct relay_counts *counts = &relay->uplink.counts;
    nanos now = clock_now();
    counts->link_failures++;
    counts->timeouts += fault == FAULT_TIMEOUT;
    counts->bad_replies += fault == FAULT_BAD_REPLY;
    /* A relay may drop an idle connection, or refuse one that follows another too closely. */
    if (fault != FAULT_CLOSED || relay->connection.failures || traffic_first_work(&relay->traffic))
        note_outage(relay, cause, now);
    connection_failed(&relay->connection, now);
    let_go(relay, now);
    traffic_break(&relay->traffic, fault == FAULT_TIMEOUT ? STEP_TIMED_OUT : STEP_LINK_DOWN,
                  relay->uplink.health.cause, now);
    FOR_DRIVERS (driver, relay)
        readiness_note(&driver->readiness, DRIVER_IS_IN_DOUBT, now);
    report(relay);
}

/* A rival can show itself only if it gets the relay. */
static bool holds_for_good(const struct relay *relay)
{
    bool holds = relay->config->hold == HOLD_ALWAYS;
    FOR_DRIVERS (driver, relay)
        holds &= !driver->settling.holds_back;
    return holds;
}

static void review_last_start(struct relay *relay)
{
    turns_note_task(&relay->turns, relay->traffic.task_began_at);
    nanos guest_due = turns_guest_is_due(&relay->turns, sharing_waiting_since(relay->sharing));
    nanos own_end = holds_for_good(relay) ? NEVER : connection_last_start(&relay->connection);
    relay->traffic.last_start = MIN(guest_due, own_end);
}

static void use_link(struct relay *relay, const struct demand *demand, struct instant *instant)
{
    struct traffic *traffic = &relay->traffic;
    if (traffic->paused && traffic_blocked_until(traffic) > instant->now + MAX_BLOCKED_PAUSE) {
        relay_abort(relay);
        return;
    }
    do
        review_last_start(relay);
    while (traffic_has_room(traffic) &&
           (traffic_continue(traffic, instant) || dispatch_start_one(&relay->dispatch, instant)));
    link_flush(relay->link);
    if (!traffic_is_empty(traffic) || demand->kept_until)
        return;
    bool idle = !demand->tasks && !demand->chores && !holds_for_good(relay) &&
                instant_reached(instant, traffic->worked_at + IDLE_BEFORE_LETTING_GO);
    if (idle || instant_reached(instant, traffic->last_start))
        let_go(relay, instant->now);
}

static void pursue_link(struct relay *relay, const struct demand *demand, struct instant *instant)
{
    enum link_state state = link_state(relay->link);
    bool down = relay->uplink.health.state == HEALTH_FAILED;
    if (state == LINK_OPEN)
        use_link(relay, demand, instant);
    else if (state == LINK_GREETING && connection_await_greeting(&relay->connection, down, instant))
        on_failed(relay, FAULT_TIMEOUT, "the relay accepts connections but does not answer");
    else if (state == LINK_CLOSED && (demand->tasks || demand->chores) &&
             instant_reached(instant, relay->connection.connect_after))
        link_open(relay->link, relay->config);
}

static enum own_work own_work(const struct relay *relay, const struct demand *demand)
{
    const struct connection *connection = &relay->connection;
    bool failed_since_guest =
        connection->failures && connection->failed_at > relay->turns.guest_left_at;
    if (connection->contact == CONTACT_SILENT ||
        (link_state(relay->link) == LINK_CLOSED && failed_since_guest))
        return OWN_WORK_NONE; /* that the gateway could do */
    if (demand->chores == CHORES_PRESS)
        return OWN_WORK_PRESSING;
    return demand->waiting ? OWN_WORK_TASKS : OWN_WORK_NONE;
}

/* True if the relay now belongs to a guest, or is about to. */
static bool hand_over(struct relay *relay, const struct demand *demand, struct instant *instant)
{
    turns_note_task(&relay->turns, relay->traffic.task_began_at);
    if (!traffic_is_empty(&relay->traffic) || demand->kept_until ||
        !turns_must_yield(&relay->turns, sharing_waiting_since(relay->sharing),
                          own_work(relay, demand), instant))
        return false;
    if (link_state(relay->link) != LINK_CLOSED)
        let_go(relay, instant->now);
    if (instant_reached(instant, relay->connection.closed_at + PAUSE_BETWEEN_CONNECTIONS)) {
        turns_guest_came(&relay->turns, instant->now);
        sharing_admit(relay->sharing, relay->traffic.last_base);
        uplink_wake(&relay->uplink);
    }
    return true;
}

static void watch_guest(struct relay *relay, const struct demand *demand, struct instant *instant)
{
    /* While the link counts as down no task is queued, but the channels wait all the same. */
    if (!demand->waiting && !relay->connection.failures)
        return;
    enum guest_verdict verdict = turns_judge_guest(&relay->turns, relay->config->max_turn, instant);
    if (verdict == GUEST_IS_NOW_OVERDUE)
        log_warning("driver %s: measurements wait for the LWDAQ client at %s", relay->config->name,
                    sharing_guest_name(relay->sharing));
    else if (verdict == GUEST_MUST_GO)
        sharing_evict(relay->sharing, "its turn was longer than max_turn");
}

static void make_pass(void *context)
{
    struct relay *relay = context;
    struct instant instant = instant_at(clock_now());
    report(relay);
    timer_at(relay->uplink.wake, NEVER);
    struct demand demand = dispatch_survey(&relay->dispatch, &instant);
    relay->traffic.contended = demand.working > 1;
    relay->traffic.kept_until = demand.kept_until;
    if (turns_are_with_guest(&relay->turns))
        watch_guest(relay, &demand, &instant);
    else if (!hand_over(relay, &demand, &instant))
        pursue_link(relay, &demand, &instant);
    report(relay);
    timer_no_later_than(relay->uplink.wake, instant.wake);
}

static void on_opened(void *context)
{
    struct relay *relay = context;
    nanos now = clock_now();
    relay->uplink.counts.connections++;
    connection_opened(&relay->connection, now);
    FOR_DRIVERS (driver, relay) {
        readiness_note(&driver->readiness, DRIVER_IS_IN_DOUBT, now);
        if (connection_left_room(&relay->connection))
            settling_doubt_lingering(&driver->settling);
    }
}

static void on_batch_done(void *context, void *tag)
{
    struct relay *relay = context;
    traffic_batch_done(&relay->traffic, tag, clock_now());
    if (relay->uplink.health.state == HEALTH_WELL)
        relay->connection.failures = 0;
}

static void on_guest_waiting(void *context)
{
    uplink_wake(&((struct relay *)context)->uplink);
}

static void on_guest_left(void *context, const struct guest_departure *departure)
{
    struct relay *relay = context;
    nanos now = clock_now();
    if (relay->turns.turn == TURN_OF_GUEST_OVERDUE)
        log_info("driver %s: the LWDAQ client has left", relay->config->name);
    turns_guest_left(&relay->turns, now);
    connection_closed(&relay->connection, now);
    if (departure->answered)
        connection_heard(&relay->connection);
    for (size_t i = 0; i < relay->dispatch.count; i++)
        settling_note_guest(&relay->dispatch.drivers[i].settling, departure->selected[i],
                            departure->orderly);
    relay->uplink.availability = RELAY_AT_HAND;
    uplink_wake(&relay->uplink);
}

bool relay_listen(struct relay *relay, struct diag *diag)
{
    static const struct sharing_events events = {on_guest_waiting, on_guest_left};
    if (!relay->config->listen.length || relay->sharing)
        return true;
    relay->sharing = sharing_open(&relay->shared->links, &relay->config, &events, relay, diag);
    return relay->sharing;
}

void relay_stop_listening(struct relay *relay)
{
    sharing_close(relay->sharing);
    relay->sharing = NULL;
}

bool relay_has_waiting_guest(const struct relay *relay)
{
    return sharing_waiting_since(relay->sharing) != NEVER;
}

const struct relay_config *relay_config(const struct relay *relay)
{
    return relay->config;
}

void relay_adopt(struct relay *relay, const struct relay_config *config)
{
    relay->config = config;
    for (size_t i = 0; i < config->driver_count; i++)
        relay->dispatch.drivers[i].config = config->drivers[i];
    traffic_adopt_configs(&relay->traffic);
}

void relay_enlist(struct relay *relay)
{
    struct directory *directory = &relay->shared->directory;
    FOR_DRIVERS (driver, relay) {
        directory->drivers[driver->config->number] = driver;
        directory->traffic[driver->config->number] = &relay->traffic;
    }
}

struct relay *relay_new(struct relay_context *shared, const struct relay_config *config)
{
    static const struct link_events events = {on_opened, on_batch_done, make_pass, on_failed};
    struct loop *loop = shared->links.loop;
    struct relay *relay = NEW(struct relay);
    relay->shared = shared;
    relay->config = config;
    relay->link = link_new(&shared->links, &events, relay);
    relay->uplink.wake = timer_new(loop, make_pass, relay);
    traffic_init(&relay->traffic, relay->link, &relay->uplink);
    struct driver *drivers = xcalloc(config->driver_count, sizeof *drivers);
    relay->dispatch = (struct dispatch){&shared->directory, drivers, config->driver_count, 0};
    for (size_t i = 0; i < config->driver_count; i++) {
        const struct driver_config *driver = config->drivers[i];
        driver_init(&drivers[i], driver, &relay->uplink);
        drivers[i].settling = (struct settling){.switches = &shared->switches[driver->number],
                                                .powers_on = driver->power == POWER_ON,
                                                .restores_outputs = shared->serve};
        drivers[i].tenancy.self = &shared->tenant;
        relay->reported[i].state = DRIVER_NONE;
    }
    counters_add(&loop->counters, &relay->counter_set, "relay", config->name, counters,
                 &relay->uplink.counts);
    return relay;
}

void relay_free(struct relay *relay)
{
    sharing_close(relay->sharing);
    counters_remove(&relay->counter_set);
    link_close(relay->link);
    traffic_break(&relay->traffic, STEP_NOT_RUN, "", clock_now());
    link_free(relay->link);
    FOR_DRIVERS (driver, relay)
        driver_free(driver);
    timer_free(relay->uplink.wake);
    free(relay->dispatch.drivers);
    free(relay);
}
