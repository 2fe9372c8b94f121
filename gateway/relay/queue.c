/* Which task starts next on a card. Requests go first, but periodic work that is due then gets as
 * much time as they took. */
#include <stdlib.h>

#include "gateway/relay/private.h"
#include "gateway/relay/sharing.h"
#include "proto/bytes.h"

/* Longer than a silent relay takes to count as down, so that a request learns which it is. */
#define LONGEST_WAIT (35 * SECOND)
#define LONGEST_KEEP (10 * SECOND)
#define RETRY_OTHER_DRIVER (20 * MILLISECOND)

static void heap_place(struct card *card, size_t index, struct task *task)
{
    card->heap[index] = task;
    task->heap_index = index;
}

/* Moves `task` from the hole at `index` to where it belongs. */
static void heap_sift(struct card *card, size_t index, struct task *task)
{
    for (; index > 0 && task->due < card->heap[(index - 1) / 2]->due; index = (index - 1) / 2)
        heap_place(card, index, card->heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < card->heap_count; index = child) {
        if (child + 1 < card->heap_count && card->heap[child + 1]->due < card->heap[child]->due)
            child++;
        if (card->heap[child]->due >= task->due)
            break;
        heap_place(card, index, card->heap[child]);
    }
    heap_place(card, index, task);
}

void task_submit(struct relays *relays, struct task *task)
{
    struct card *card = relays->cards[task->driver];
    task->state = TASK_QUEUED;
    if (task->urgent) {
        task->due = clock_now();
        TAILQ_INSERT_TAIL(&card->requests, task, entry);
    } else {
        if (card->heap_count == card->heap_capacity) {
            card->heap_capacity = MAX(card->heap_capacity * 2, 8);
            card->heap = xrealloc(card->heap, card->heap_capacity, sizeof(struct task *));
        }
        heap_sift(card, card->heap_count++, task);
    }
    relay_wake(card->relay);
}

void queue_drop_claim(struct card *card)
{
    const struct task *task = card->claim;
    if (!task)
        return;
    struct card *const *cards = card->relay->set->cards;
    cards[task->driver]->claim = cards[task->other_driver]->claim = NULL;
    relay_wake(cards[task->driver]->relay);
    relay_wake(cards[task->other_driver]->relay);
}

static void remove_task(struct card *card, struct task *task)
{
    if (card->claim == task)
        queue_drop_claim(card);
    if (task->urgent)
        TAILQ_REMOVE(&card->requests, task, entry);
    else if (task->heap_index < --card->heap_count)
        heap_sift(card, task->heap_index, card->heap[card->heap_count]);
    task->state = TASK_IDLE;
}

bool task_withdraw(struct relays *relays, struct task *task)
{
    if (task->state == TASK_QUEUED)
        remove_task(relays->cards[task->driver], task);
    return task->state == TASK_IDLE;
}

static void end_task(struct card *card, struct task *task, enum step_outcome outcome,
                     const char *cause)
{
    remove_task(card, task);
    task->finish(task, &(struct step_result){.outcome = outcome, .cause = cause});
}

void queue_end_all(struct card *card, enum step_outcome outcome, const char *cause)
{
    card->keeper = NULL;
    while (!TAILQ_EMPTY(&card->requests))
        end_task(card, TAILQ_FIRST(&card->requests), outcome, cause);
    while (card->heap_count)
        end_task(card, card->heap[card->heap_count - 1], outcome, cause);
}

/* The time that a driver was kept counts as the requests' time, and as the gateway's turn. */
static void end_reservation(struct card *card, nanos now)
{
    if (card->keeper)
        card->periodic_until = now + MIN(now - card->kept_since, KEEP_TIME);
    card->keeper = NULL;
}

static void expire(struct card *card, nanos now)
{
    struct relay *relay = card->relay;
    if (card->keeper && relay_reached(relay, card->kept_until, now))
        end_reservation(card, now);
    for (struct task *task; (task = TAILQ_FIRST(&card->requests)) &&
                            relay_reached(relay, task->due + LONGEST_WAIT, now);) {
        relay->counts.requests_expired++;
        end_task(card, task, STEP_NOT_RUN, "the driver stayed busy");
    }
}

static struct card *other_card(const struct card *card, const struct task *task)
{
    return card->relay->set->cards[task->other_driver];
}

/* A task must not hold up its own driver while its other one is out of reach. */
static bool must_stand_aside(const struct card *card, const struct task *task)
{
    const struct card *other = other_card(card, task);
    return other != card && (card_state(other) != DRIVER_UP || other->keeper);
}

/* Lets the other driver's relay know that its LWDAQ client holds up a measurement. */
static void note_waiting(const struct card *card, const struct task *task, nanos now)
{
    struct relay *other = other_card(card, task)->relay;
    if (!other->guest || other == card->relay)
        return;
    if (other->awaited_until <= now)
        relay_wake(other);
    other->awaited_until = now + 10 * RETRY_OTHER_DRIVER;
}

static struct task *first_request(const struct card *card)
{
    struct task *task;
    TAILQ_FOREACH (task, &card->requests, entry)
        if ((!card->keeper || task->caller == card->keeper) && !must_stand_aside(card, task))
            break;
    return task;
}

static struct task *first_periodic(const struct card *card, nanos now)
{
    return card->heap_count && card->heap[0]->due <= now && !card->keeper ? card->heap[0] : NULL;
}

static struct task *candidate(const struct card *card, nanos now)
{
    struct task *request = first_request(card), *periodic = first_periodic(card, now);
    bool owed = card->periodic_owed || now < card->periodic_until;
    return periodic && (owed || !request) ? periodic : request;
}

/* Both drivers are claimed at once or not at all, and of two rivals the one due first wins, then
 * the one on the lower driver. So no ring of tasks can wait for each other. */
static void try_claim(struct card *card, struct task *task, nanos now)
{
    struct card *other = other_card(card, task);
    const struct task *rival = candidate(other, now);
    bool beaten =
        rival && !must_stand_aside(other, rival) &&
        (rival->due < task->due || (rival->due == task->due && other->number < card->number));
    if (other->claim || beaten || card_state(card) != DRIVER_UP)
        return;
    card->claim = other->claim = task;
    relay_wake(other->relay);
}

struct task *queue_next(struct card *card, nanos now)
{
    expire(card, now);
    for (struct task *task; (task = first_periodic(card, now)) && must_stand_aside(card, task);) {
        note_waiting(card, task, now);
        task->due = now + RETRY_OTHER_DRIVER;
        heap_sift(card, 0, task);
    }
    if (!TAILQ_EMPTY(&card->requests))
        note_waiting(card, TAILQ_FIRST(&card->requests), now);
    if (card->heap_count)
        relay_reached(card->relay, card->heap[0]->due, now);

    struct task *task = card->claim ? card->claim : candidate(card, now);
    if (task && task->driver != task->other_driver && !card->claim)
        try_claim(card, task, now);
    /* Nothing tells this relay when the other driver's comes free. */
    if (task ? task->driver != task->other_driver : !TAILQ_EMPTY(&card->requests))
        relay_reached(card->relay, now + RETRY_OTHER_DRIVER, now);
    return task;
}

void queue_take(struct card *card, struct task *task, nanos now)
{
    remove_task(card, task);
    card->periodic_owed = task->urgent;
    task->resumes = card->keeper;
    if (!task->keep)
        end_reservation(card, now);
    else if (!card->keeper)
        card->kept_since = now;
    card->keeper = task->keep ? task->caller : NULL;
    card->kept_until = NEVER;
}

void queue_note_finished(struct card *card, const struct task *task, bool ran, nanos took)
{
    nanos now = clock_now();
    if (task->urgent)
        card->periodic_until = MAX(card->periodic_until, now + took);
    if (task->keep && card->keeper == task->caller)
        card->kept_until = ran ? now + KEEP_TIME : now;
}

bool relays_kept_too_long(const struct relays *relays, uint16_t driver, const void *caller)
{
    const struct card *card = relays->cards[driver];
    nanos now = clock_now();
    bool wanted = !TAILQ_EMPTY(&card->requests) ||
                  (card->heap_count && card->heap[0]->due <= now) ||
                  sharing_waiting_since(card->relay->sharing) != NEVER;
    return card->keeper == caller && wanted && now - card->kept_since > LONGEST_KEEP;
}

void relays_release(struct relays *relays, const void *caller, unsigned except)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct card *card = relays->cards[i];
        if (card && card->keeper == caller && i != except) {
            end_reservation(card, clock_now());
            relay_wake(card->relay);
        }
    }
}
