#include "gateway/lwdaq/relay/traffic.h"

#include <stdlib.h>

#include "gateway/lwdaq/jobs/seals.h"
#include "gateway/lwdaq/relay/run.h"
#include "proto/bytes.h"

#define FINISH_ON_PAUSE SECOND
#define LOOK_AT_OTHER_RELAY (2 * MILLISECOND)

/* A step's place in the list of one relay. */
struct seat {
    TAILQ_ENTRY(seat) entry;
    struct flight *flight;
};

/* A task's step, from its start to its end. */
struct flight {
    struct task *task;
    struct run run;
    struct berth berths[2];
    struct seat seats[2];
    size_t driver_count, relay_count;
    nanos started;
};

void traffic_init(struct traffic *traffic, struct link *link, struct uplink *uplink)
{
    /* Seals must differ from those that an earlier process left in RAM. */
    *traffic =
        (struct traffic){.link = link, .uplink = uplink, .next_seal = (uint32_t)clock_unix()};
    TAILQ_INIT(&traffic->seats);
}

static nanos expected_end(const struct flight *flight, nanos now)
{
    return MAX(flight->started + flight->task->expected, now + run_reading_left(&flight->run));
}

static nanos busy_until(const struct traffic *traffic, nanos now)
{
    nanos end = traffic->kept_until;
    const struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry)
        end = MAX(end, expected_end(seat->flight, now));
    return end;
}

bool traffic_has_room(const struct traffic *traffic)
{
    return link_state(traffic->link) == LINK_OPEN && link_has_room(traffic->link);
}

bool traffic_admits(struct berth berth, const struct task *task, nanos now)
{
    const struct traffic *traffic = berth.traffic;
    if (link_state(traffic->link) != LINK_OPEN || !driver_is_ready_for(berth.driver, task))
        return false;
    if (berth.driver->reservation.holder || now < traffic->last_start)
        return true;
    /* While a long step or a reservation holds the relay anyway, short steps lose no one time. */
    return !task->keep && task->expected < busy_until(traffic, now) - now;
}

/* Every relay of the step but `awake`, whose pass is running or about to. */
static void wake_relays(const struct flight *flight, const struct traffic *awake)
{
    for (size_t i = 0; i < flight->relay_count; i++)
        if (flight->berths[i].traffic != awake)
            uplink_wake(flight->berths[i].traffic->uplink);
}

static bool plan(struct task *task, struct traffic *traffic, struct job_list *jobs)
{
    jobs_address(jobs, task->driver);
    if (!task->plan(task, jobs))
        return false;
    if (task->keep)
        jobs->awake_count = 0;
    if (!task->raw)
        jobs_finish(jobs);
    if (task->sealed)
        jobs_seal(jobs, &traffic->next_seal);
    return true;
}

static struct station station_of(struct berth berth, const struct task *task)
{
    uint8_t id = task->chore == CHORE_CHECK ? 0 : berth.driver->identity.hardware_id;
    return (struct station){berth.traffic->link, berth.driver->config, id};
}

void traffic_start(struct task *task, const struct berth berths[2], nanos now)
{
    struct job_list jobs = {0};
    if (!plan(task, berths[0].traffic, &jobs)) {
        jobs_free(&jobs);
        return;
    }
    struct flight *flight = NEW(struct flight);
    *flight = (struct flight){.task = task,
                              .berths = {berths[0], berths[1]},
                              .driver_count = berths[0].driver == berths[1].driver ? 1 : 2,
                              .relay_count = berths[0].traffic == berths[1].traffic ? 1 : 2,
                              .started = now};
    struct station stations[] = {station_of(berths[0], task), station_of(berths[1], task)};
    run_init(&flight->run, &jobs, stations, task->sequence != NULL);
    task->state = TASK_RUNNING;
    for (size_t i = 0; i < flight->driver_count; i++)
        driver_step_began(berths[i].driver, task, &flight->run.list, now);
    for (size_t i = 0; i < flight->relay_count; i++) {
        flight->seats[i].flight = flight;
        TAILQ_INSERT_TAIL(&berths[i].traffic->seats, &flight->seats[i], entry);
        if (!task->chore)
            berths[i].traffic->task_began_at = now;
    }
    if (flight->relay_count == 2)
        wake_relays(flight, NULL);
}

static void count(const struct flight *flight, struct relay_counts *counts)
{
    ++*(flight->run.result.outcome == STEP_RAN ? &counts->steps : &counts->broken_steps);
    counts->unproven_steps += flight->run.fault == RUN_UNPROVEN;
    counts->late_steps += flight->run.fault == RUN_LATE;
}

static void give_back_relays(struct flight *flight)
{
    for (size_t i = 0; i < flight->relay_count; i++)
        if (flight->berths[i].traffic->sole_user == flight)
            flight->berths[i].traffic->sole_user = NULL;
}

static void finish(struct flight *flight, const struct traffic *awake, nanos now)
{
    struct task *task = flight->task;
    struct run *run = &flight->run;
    struct driver *first = flight->berths[0].driver;
    run->result.began = MIN(run->result.began, now);
    run->result.ended = now;
    if (run->fault == RUN_LOST_ITS_DRIVER)
        driver_fail(flight->berths[run->station - run->stations].driver, run->result.cause, now);
    for (size_t i = 0; i < flight->driver_count; i++)
        driver_step_ended(flight->berths[i].driver, task, &run->list, &run->result);
    for (size_t i = 0; i < flight->relay_count; i++) {
        TAILQ_REMOVE(&flight->berths[i].traffic->seats, &flight->seats[i], entry);
        if (!task_only_checks(task))
            flight->berths[i].traffic->worked_at = now;
    }
    give_back_relays(flight);
    wake_relays(flight, awake);
    if (!task->chore)
        count(flight, &first->uplink->counts);
    if (task->urgent)
        queue_note_spent(&first->queue, now - flight->started, now);
    task->state = TASK_IDLE;
    task->finish(task, &run->result);
    run_free(run);
    free(flight);
}

/* Both relays are taken at once or not at all, so two steps cannot wait for each other. */
static bool take_both_relays(struct flight *flight)
{
    struct traffic *one = flight->berths[0].traffic, *other = flight->berths[1].traffic;
    if (!one->sole_user && !other->sole_user)
        one->sole_user = other->sole_user = flight;
    return one->sole_user == flight && link_is_idle(one->link) && link_is_idle(other->link);
}

static bool may_send(struct traffic *traffic, struct flight *flight, struct instant *instant)
{
    if (!instant_reached(instant, flight->run.ready_at))
        return false;
    if (!run_needs_both_relays(&flight->run))
        return !traffic->sole_user;
    if (take_both_relays(flight))
        return true;
    instant_wake_at(instant, instant->now + LOOK_AT_OTHER_RELAY);
    return false;
}

static void send_batch(struct traffic *traffic, struct flight *flight, nanos now)
{
    struct run *run = &flight->run;
    run_send(run, flight, traffic->contended, now);
    traffic->last_base = run->station->config->base;
    if (!run_needs_both_relays(run))
        give_back_relays(flight);
    /* The relay keeps the order, so the next step can follow at once. */
    for (size_t i = 0; i < flight->driver_count && run_has_sent_all(run) && !flight->task->chore;
         i++)
        driver_step_sent(flight->berths[i].driver, flight->task);
    wake_relays(flight, traffic);
}

static bool is_paused(const struct flight *flight)
{
    return flight->berths[0].traffic->paused || flight->berths[1].traffic->paused;
}

static bool is_too_long_for_a_pause(const struct flight *flight, nanos now)
{
    return is_paused(flight) && !flight->task->chore &&
           expected_end(flight, now) > now + FINISH_ON_PAUSE;
}

bool traffic_continue(struct traffic *traffic, struct instant *instant)
{
    struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry) {
        struct flight *flight = seat->flight;
        if (flight->run.state != RUN_WAITING || run_next_link(&flight->run) != traffic->link)
            continue;
        if (is_too_long_for_a_pause(flight, instant->now)) {
            run_abandon(&flight->run, STEP_TIMED_OUT, PAUSE_CAUSE, NULL);
            finish(flight, NULL, instant->now);
            return true;
        }
        if (may_send(traffic, flight, instant)) {
            send_batch(traffic, flight, instant->now);
            return true;
        }
    }
    return false;
}

void traffic_batch_done(struct traffic *traffic, void *tag, nanos now)
{
    struct flight *flight = tag;
    run_batch_done(&flight->run, traffic->contended, now);
    if (flight->run.state == RUN_ENDED)
        finish(flight, traffic, now);
    else
        wake_relays(flight, traffic);
}

void traffic_adopt_configs(struct traffic *traffic)
{
    struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry)
        for (size_t i = 0; i < 2; i++)
            seat->flight->run.stations[i].config = seat->flight->berths[i].driver->config;
}

void traffic_break(struct traffic *traffic, enum step_outcome outcome, const char *cause, nanos now)
{
    for (struct seat *seat = TAILQ_FIRST(&traffic->seats), *next; seat; seat = next) {
        next = TAILQ_NEXT(seat, entry);
        run_abandon(&seat->flight->run, outcome, cause, traffic->link);
        if (seat->flight->run.state == RUN_ENDED)
            finish(seat->flight, NULL, now);
    }
}

bool traffic_is_empty(const struct traffic *traffic)
{
    return TAILQ_EMPTY(&traffic->seats);
}

const struct task *traffic_first_work(const struct traffic *traffic)
{
    const struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry)
        if (!task_only_checks(seat->flight->task))
            return seat->flight->task;
    return NULL;
}

bool traffic_holds_up_a_pause(const struct traffic *traffic)
{
    const struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry)
        if (!task_only_checks(seat->flight->task) && is_paused(seat->flight))
            return true;
    return false;
}

nanos traffic_blocked_until(const struct traffic *traffic)
{
    nanos end = 0;
    const struct seat *seat;
    TAILQ_FOREACH (seat, &traffic->seats, entry) {
        const struct run *run = &seat->flight->run;
        if (run->state == RUN_IN_FLIGHT && run->station->link == traffic->link)
            end = MAX(end, run->blocks_until);
    }
    return end;
}
