/* One relay: when to connect, what to send next, and when to let go. */
#include <stdlib.h>
#include <string.h>

#include "gateway/relay/private.h"
#include "gateway/relay/sharing.h"
#include "proto/bytes.h"

#define IDLE_BEFORE_LETTING_GO (250 * MILLISECOND)
/* No step starts after this, so that those under way end within two seconds of connecting. */
#define LAST_START (1700 * MILLISECOND)
#define FIRST_BACK_OFF (50 * MILLISECOND)
#define LONGEST_BACK_OFF SECOND
#define SILENCE_MEANS_BUSY SECOND
#define SILENCE_WHILE_DOWN (2 * SECOND)

static const struct counter counters[] = {
    COUNTER(struct relay_counts, connections, "Connections that the relay answered"),
    COUNTER(struct relay_counts, steps, "Steps of acquisitions and operations that ran"),
    COUNTER(struct relay_counts, broken_steps, "Steps that began and did not end"),
    COUNTER(struct relay_counts, link_failures, "Connections that failed, for any cause"),
    COUNTER(struct relay_counts, timeouts, "Connections on which the relay fell silent"),
    COUNTER(struct relay_counts, bad_replies, "Replies with a wrong id, length, end or order"),
    COUNTER(struct relay_counts, requests_expired, "Operations that waited too long to start"),
    COUNTER(struct relay_counts, resets, "Software resets that ended a job"),
    {0},
};

void relay_wake(struct relay *relay)
{
    if (relay->working)
        relay->again = true;
    else
        timer_at(relay->timer, 0);
}

bool relay_reached(struct relay *relay, nanos when, nanos now)
{
    if (when > now)
        relay->wake = MIN(relay->wake, when);
    return when <= now;
}

void card_forget_registers(struct card *card)
{
    memset(card->latches, 0xff, sizeof card->latches);
    card->idle = card->repeat_cleared = false;
    card->check_due = 0;
    card->relay->selected = NULL;
}

static struct demand survey(struct relay *relay, nanos now)
{
    struct demand demand = {0};
    size_t active = 0;
    for (struct card *card = relay->cards; card < relay->cards + relay->card_count; card++) {
        bool task = queue_next(card, now) != NULL;
        bool check = !card->run_count && relay_reached(relay, card->check_due, now);
        bool unsettled = !*card->fault && card_needs_settling(card);
        demand.tasks |= task;
        demand.chores |= check || unsettled || (card->identified && !card->idle);
        demand.pressing |=
            unsettled || (check && (*card->fault || now - card->checked_at > 2 * CHECK_INTERVAL));
        active += task || card->run_count;
        if (card->keeper)
            demand.kept_until = MAX(demand.kept_until, card->kept_until);
    }
    demand.waiting = demand.tasks || !relay_reached(relay, relay->awaited_until, now);
    relay->contended = active > 1;
    return demand;
}

static bool should_let_go(struct relay *relay, nanos now)
{
    return turns_guest_is_due(relay, now) ||
           (relay->config->hold != HOLD_ALWAYS &&
            relay_reached(relay, relay->opened_at + LAST_START, now));
}

static bool is_ready_for(struct card *card, const struct task *task, nanos now)
{
    struct relay *relay = card->relay;
    bool settled = card->idle && (card->keeper || !card_needs_settling(card));
    if (link_state(relay->link) != LINK_OPEN || card->run || !card->identified || *card->fault ||
        !(settled || task->raw) || !link_has_room(relay->link))
        return false;
    if (card->keeper || !should_let_go(relay, now))
        return true;
    /* While a long step or a reservation holds the relay anyway, short steps lose no one time. */
    return !task->keep && task->expected < MAX(runs_end(relay), relay->kept_until) - now;
}

static bool start_on(struct card *card, nanos now)
{
    struct task *task = chore_next(card, now);
    if (!task) {
        task = queue_next(card, now);
        if (!task)
            return false;
        struct card *first = card->relay->set->cards[task->driver];
        struct card *second = card->relay->set->cards[task->other_driver];
        if (!is_ready_for(first, task, now) ||
            (second != first && (card->claim != task || !is_ready_for(second, task, now))))
            return false;
        card = first;
        queue_take(card, task, now);
    }
    run_start(card, task, now);
    return true;
}

static bool start_one(struct relay *relay, nanos now)
{
    for (size_t i = 0; i < relay->card_count; i++) {
        relay->next_card = (relay->next_card + 1) % relay->card_count;
        if (start_on(&relay->cards[relay->next_card], now))
            return true;
    }
    return false;
}

static void forget_connection(struct relay *relay)
{
    for (struct card *card = relay->cards; card < relay->cards + relay->card_count; card++) {
        nanos check_due = card->check_due;
        card_forget_registers(card);
        card->check_due = check_due;
        card->identified = false;
        card->keeper = NULL;
    }
}

void relay_let_go(struct relay *relay, nanos now)
{
    link_close(relay->link);
    forget_connection(relay);
    relay->closed_at = now;
    relay->connect_after = MAX(relay->connect_after, now + PAUSE_BETWEEN_CONNECTIONS);
}

static bool any_card_failed(const struct relay *relay)
{
    bool failed = false;
    for (size_t i = 0; i < relay->card_count; i++)
        failed |= *relay->cards[i].fault != '\0';
    return failed;
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct relay *relay = context;
    relay->counts.link_failures++;
    relay->counts.timeouts += fault == FAULT_TIMEOUT;
    relay->counts.bad_replies += fault == FAULT_BAD_REPLY;
    /* A relay may drop an idle connection, or refuse one that follows another too closely. */
    if (fault != FAULT_CLOSED || relay->failures > 0 || runs_first_work(relay))
        health_link_failed(relay, cause);
    relay->silent = false;
    relay->silent_since = NEVER;
    relay->connect_after =
        clock_now() + MIN(FIRST_BACK_OFF << MIN(relay->failures, 8), LONGEST_BACK_OFF);
    relay->failures++;
    relay->failed_at = clock_now();
    runs_break(relay, fault == FAULT_TIMEOUT ? STEP_TIMED_OUT : STEP_LINK_DOWN,
               relay->cards[0].fault);
    forget_connection(relay);
    relay->cards[0].check_due = 0;
    health_report(relay);
    relay_wake(relay);
}

void relay_abort(struct relay *relay)
{
    relay_let_go(relay, clock_now());
    runs_break(relay, STEP_TIMED_OUT, PAUSE_CAUSE);
}

static void wait_for_greeting(struct relay *relay, nanos now)
{
    relay->silent_since = MIN(relay->silent_since, now);
    relay->silent = relay_reached(relay, relay->silent_since + SILENCE_MEANS_BUSY, now);
    /* Once it is down, a fresh connection finds a restarted relay sooner. */
    bool down = relay->fault_logged && any_card_failed(relay);
    if (relay_reached(relay, relay->silent_since + (down ? SILENCE_WHILE_DOWN : SILENCE_MEANS_DOWN),
                      now)) {
        link_close(relay->link);
        on_failed(relay, FAULT_TIMEOUT, "the relay accepts connections but does not answer");
        relay->connect_after = now;
    }
}

static void use_link(struct relay *relay, const struct demand *demand, nanos now)
{
    while (link_has_room(relay->link) && (runs_continue(relay, now) || start_one(relay, now)))
        continue;
    link_flush(relay->link);
    if (!TAILQ_EMPTY(&relay->runs) || demand->kept_until || relay->again)
        return;
    bool idle = !demand->tasks && !demand->chores && relay->config->hold != HOLD_ALWAYS &&
                relay_reached(relay, relay->worked_at + IDLE_BEFORE_LETTING_GO, now);
    if (idle || should_let_go(relay, now)) {
        relay_let_go(relay, now);
        relay_wake(relay);
    }
}

static void make_pass(struct relay *relay, nanos now)
{
    struct demand demand = survey(relay, now);
    relay->kept_until = demand.kept_until;
    if (relay->guest) {
        turns_watch_guest(relay, &demand, now);
        return;
    }
    if (turns_admit_guest(relay, &demand, now))
        return;
    enum link_state state = link_state(relay->link);
    if (state == LINK_OPEN)
        use_link(relay, &demand, now);
    else if (state == LINK_GREETING)
        wait_for_greeting(relay, now);
    else if (state == LINK_CLOSED && (demand.tasks || demand.chores) &&
             relay_reached(relay, relay->connect_after, now))
        link_open(relay->link, relay->config);
}

static void work(void *context)
{
    struct relay *relay = context;
    relay->working = true;
    /* A second pass takes up what the first has changed. Beyond that, the loop has its turn. */
    for (int pass = 0; pass == 0 || (relay->again && pass < 2); pass++) {
        relay->again = false;
        relay->wake = NEVER;
        make_pass(relay, clock_now());
        health_report(relay);
    }
    relay->working = false;
    timer_at(relay->timer, relay->again ? 0 : relay->wake);
}

static void on_opened(void *context)
{
    struct relay *relay = context;
    relay->counts.connections++;
    relay->opened_at = clock_now();
    relay->silent = false;
    relay->silent_since = NEVER;
    for (size_t i = 0; i < relay->card_count; i++)
        relay->cards[i].check_due = 0;
}

static void on_batch_done(void *context, void *run)
{
    run_batch_done(run);
}

struct relay *relay_new(struct relays *set, const struct relay_config *config)
{
    static const struct link_events events = {on_opened, on_batch_done, work, on_failed};
    struct loop *loop = set->plan.links.loop;
    struct relay *relay = NEW(struct relay);
    *relay = (struct relay){.set = set, .config = config, .silent_since = NEVER};
    TAILQ_INIT(&relay->runs);
    relay->link = link_new(&set->plan.links, &events, relay);
    relay->timer = timer_new(loop, work, relay);
    relay->card_count = config->driver_count;
    relay->cards = xcalloc(relay->card_count, sizeof *relay->cards);
    for (size_t i = 0; i < relay->card_count; i++) {
        struct card *card = &relay->cards[i];
        *card = (struct card){.relay = relay,
                              .config = config->drivers[i],
                              .number = (uint16_t)config->drivers[i]->number,
                              .reset_due = NEVER,
                              .switches_pending = true,
                              .reported_state = DRIVER_NONE};
        TAILQ_INIT(&card->requests);
        card_forget_registers(card);
    }
    counters_add(&loop->counters, &relay->counter_set, "relay", config->name, counters,
                 &relay->counts);
    return relay;
}

void relay_free(struct relay *relay)
{
    sharing_close(relay->sharing);
    counters_remove(&relay->counter_set);
    link_free(relay->link);
    runs_break(relay, STEP_NOT_RUN, "");
    timer_free(relay->timer);
    for (size_t i = 0; i < relay->card_count; i++)
        free(relay->cards[i].heap);
    free(relay->cards);
    free(relay);
}
