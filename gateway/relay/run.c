/* One step on the wire. It goes out as one batch if it can. It is cut where it moves to another
 * relay, and after a job that the relay should not sit and wait for. */
#include <stdlib.h>

#include "gateway/relay/private.h"
#include "proto/bytes.h"

#define LONG_JOB (100 * MILLISECOND)
#define JOB_GRACE (2 * SECOND)
#define LOOK_DURING_JOB (500 * MILLISECOND)
#define LOOK_AFTER_JOB (3 * MILLISECOND)
#define FINISH_ON_PAUSE SECOND

/* A run's place in the list of one relay. */
struct run_seat {
    TAILQ_ENTRY(run_seat) entry;
    struct run *run;
    struct relay *relay;
};

struct run {
    struct task *task;
    struct card *cards[2]; /* the second is NULL for one driver */
    struct run_seat seats[2];
    struct job_list list;
    size_t next_job;
    struct step_result result;
    size_t filled;
    nanos started, ends, ready_at;

    struct card *card; /* that the latest batch ended on */
    bool in_flight;    /* that batch */
    uint8_t probe;     /* its last read: the job register if `open_job`, else the card's id */
    const struct job *open_job; /* started, and not yet seen to end */
    nanos open_job_ends;
};

static bool is_chore(const struct run *run)
{
    return run->task == &run->cards[0]->chore;
}

static bool is_check(const struct run *run)
{
    return is_chore(run) && run->cards[0]->chore_kind == CHORE_CHECK;
}

static struct card *card_of(const struct run *run, const struct job *job)
{
    return run->cards[0]->relay->set->cards[job->driver];
}

static bool is_watched(const struct job *job)
{
    return job->expected > LONG_JOB || job->open_ended;
}

static void write_wide(struct link *link, uint8_t address, unsigned width, uint32_t value)
{
    for (unsigned i = 0; i < width; i++)
        link_write(link, (uint8_t)(address + i), (uint8_t)(value >> 8 * (width - 1 - i)));
}

static void turn_to(struct run *run, struct card *card)
{
    struct relay *relay = card->relay;
    run->card = card;
    if (card->config->has_base && relay->selected != card)
        write_wide(relay->link, REG_BASE, 4, card->config->base);
    relay->selected = card;
    relay->last_base = card->config->base;
    if (!card->repeat_cleared && card->idle && !run->task->raw) {
        write_wide(relay->link, REG_REPEAT, 4, 0);
        card->repeat_cleared = true;
    }
}

/* Returns how long the relay will wait for it. */
static nanos send_job(struct run *run, const struct job *job)
{
    struct card *card = run->card;
    struct link *link = card->relay->link;
    switch (job->kind) {
    case DO_LATCH:
        if (card->latches[job->address] != (int16_t)job->value)
            link_write(link, job->address, (uint8_t)job->value);
        card->latches[job->address] = (int16_t)job->value;
        break;
    case DO_WRITE:
        write_wide(link, job->address, job->width, job->value);
        if (run->task->raw && job->width == 1)
            card_forget_registers(card);
        break;
    case DO_READ:
        link_read(link, job->address, run->result.bytes + run->filled++);
        break;
    case DO_FETCH:
        link_fetch(link, REG_RAM_PORTAL, run->result.bytes + run->filled, job->value);
        run->filled += job->value;
        break;
    case DO_STAMP:
        link_stamp(link, &run->result.stamp);
        break;
    default:
        link_write(link, REG_JOB, job->address);
        if (is_watched(job) || (card->relay->contended && job_can_overlap(job))) {
            run->open_job = job;
            run->open_job_ends = NEVER;
            break;
        }
        link_poll(link, REG_JOB, 0);
        return job->expected;
    }
    return 0;
}

static void release_cards(struct run *run)
{
    for (size_t i = 0; i < 2 && run->cards[i]; i++) {
        if (run->cards[i]->run == run) {
            run->cards[i]->run = NULL;
            relay_wake(run->cards[i]->relay);
        }
    }
}

static struct card *next_card(const struct run *run)
{
    return run->open_job ? run->card : card_of(run, &run->list.jobs[run->next_job]);
}

static void send_batch(struct run *run)
{
    struct relay *relay = next_card(run)->relay;
    turn_to(run, next_card(run));
    if (run->open_job && !is_watched(run->open_job)) {
        link_poll(relay->link, REG_JOB, 0);
        run->open_job = NULL;
    }
    nanos working = 0;
    while (!run->open_job && run->next_job < run->list.count && next_card(run)->relay == relay) {
        turn_to(run, next_card(run));
        working += send_job(run, &run->list.jobs[run->next_job++]);
    }
    turn_to(run, run->card); /* a raw write may have moved the crate's base */
    link_commit(relay->link, run->open_job ? REG_JOB : REG_HARDWARE_ID, &run->probe, working, run);
    run->in_flight = true;
    /* The relay keeps the order, so the next step can follow at once. */
    if (!run->open_job && run->next_job == run->list.count && !is_chore(run))
        release_cards(run);
}

static void unsettle_devices(const struct run *run)
{
    for (const struct job *job = run->list.jobs; job < run->list.jobs + run->list.count; job++)
        if (job->kind == DO_WRITE && job->address == REG_DEVICE_ADDRESS)
            (is_chore(run) ? card_unsettle : card_left_awake)(card_of(run, job),
                                                              (uint8_t)job->value);
}

static void finish(struct run *run)
{
    struct card *card = run->cards[0];
    bool ran = run->result.outcome == STEP_RAN;
    nanos now = clock_now();
    release_cards(run);
    for (size_t i = 0; i < 2; i++) {
        if (run->cards[i])
            run->cards[i]->run_count--;
        if (run->cards[i] && !ran)
            card_forget_registers(run->cards[i]);
        if (run->cards[i] && run->cards[i]->idle)
            run->cards[i]->check_due = now + CHECK_INTERVAL;
        struct relay *relay = run->seats[i].relay;
        if (!relay)
            continue;
        TAILQ_REMOVE(&relay->runs, &run->seats[i], entry);
        relay_wake(relay);
        if (!is_check(run))
            relay->worked_at = now;
    }
    if (!ran || (run->task->keep && !run->task->raw))
        unsettle_devices(run);
    if (!is_chore(run)) {
        ++*(ran ? &card->relay->counts.steps : &card->relay->counts.broken_steps);
        queue_note_finished(card, run->task, ran, now - run->started);
        if (ran)
            health_card_answered(card, run->task);
    }
    run->task->state = TASK_IDLE;
    run->task->finish(run->task, &run->result);
    free(run->result.bytes);
    jobs_free(&run->list);
    free(run);
}

/* A batch in flight still points into the run, so then its end finishes the run. */
static void abandon(struct run *run, enum step_outcome outcome, const char *cause)
{
    if (run->result.outcome == STEP_RAN) {
        run->result.outcome = outcome;
        run->result.cause = cause;
    }
    if (run->open_job && is_watched(run->open_job))
        run->card->reset_due = 0; /* the job is ours, so there is no need to wait for it */
    if (!run->in_flight)
        finish(run);
}

static void watch_job(struct run *run, nanos now)
{
    if (run->open_job_ends == NEVER)
        run->open_job_ends = now + run->open_job->expected;
    if (!is_watched(run->open_job))
        run->ready_at = run->open_job_ends;
    else if (now < run->open_job_ends)
        run->ready_at = MIN(run->open_job_ends, now + LOOK_DURING_JOB);
    else if (now < run->open_job_ends + JOB_GRACE)
        run->ready_at = now + LOOK_AFTER_JOB;
    else
        abandon(run, STEP_TIMED_OUT, "the job did not end");
}

void run_batch_done(struct run *run)
{
    struct card *card = run->card;
    run->in_flight = false;
    run->ready_at = 0;
    if (run->result.outcome != STEP_RAN) {
        finish(run);
    } else if (run->open_job && run->probe != JOB_NULL) {
        watch_job(run, clock_now());
    } else if (!run->open_job && run->probe != card->hardware_id && !is_check(run)) {
        card->identified = false;
        health_card_failed(card, "the card stopped answering");
        abandon(run, STEP_LINK_DOWN, card->fault);
    } else {
        run->open_job = NULL;
        if (run->next_job == run->list.count)
            finish(run);
        else if (next_card(run)->relay != card->relay)
            relay_wake(next_card(run)->relay);
    }
}

bool runs_continue(struct relay *relay, nanos now)
{
    struct run_seat *seat;
    TAILQ_FOREACH (seat, &relay->runs, entry) {
        struct run *run = seat->run;
        if (run->in_flight || next_card(run)->relay != relay)
            continue;
        if (relay->set->paused && !is_chore(run) && run->ends > now + FINISH_ON_PAUSE) {
            abandon(run, STEP_TIMED_OUT, PAUSE_CAUSE);
            return true;
        }
        if (relay_reached(relay, run->ready_at, now)) {
            send_batch(run);
            return true;
        }
    }
    return false;
}

static void take_seat(struct run *run, size_t index, struct card *card)
{
    run->cards[index] = card;
    card->run = run;
    card->run_count++;
    if (!is_chore(run))
        card->relay->turn_owed = false;
    if (index == 0 || card->relay != run->seats[0].relay) {
        run->seats[index] = (struct run_seat){.run = run, .relay = card->relay};
        TAILQ_INSERT_TAIL(&card->relay->runs, &run->seats[index], entry);
        relay_wake(card->relay);
    }
}

void run_start(struct card *card, struct task *task, nanos now)
{
    struct job_list list = {0};
    jobs_address(&list, card->number);
    if (!task->plan(task, &list)) {
        jobs_free(&list);
        queue_note_finished(card, task, false, 0);
        return;
    }
    if (task->keep)
        list.awake_count = 0;
    if (!task->raw)
        jobs_finish(&list);

    struct run *run = NEW(struct run);
    *run = (struct run){.task = task, .list = list, .started = now, .ends = now + task->expected};
    run->result.bytes = xcalloc(list.result_length, 1);
    run->result.length = list.result_length;
    task->state = TASK_RUNNING;
    take_seat(run, 0, card);
    if (task->other_driver != task->driver)
        take_seat(run, 1, card->relay->set->cards[task->other_driver]);
}

void runs_break(struct relay *relay, enum step_outcome outcome, const char *cause)
{
    for (struct run_seat *seat = TAILQ_FIRST(&relay->runs), *next; seat; seat = next) {
        next = TAILQ_NEXT(seat, entry);
        struct run *run = seat->run;
        if (run->in_flight && run->card->relay == relay)
            run->in_flight = false;
        abandon(run, outcome, cause);
    }
}

const struct task *runs_first_work(const struct relay *relay)
{
    const struct run_seat *seat;
    TAILQ_FOREACH (seat, &relay->runs, entry)
        if (!is_check(seat->run))
            return seat->run->task;
    return NULL;
}

nanos runs_end(const struct relay *relay)
{
    nanos end = 0;
    const struct run_seat *seat;
    TAILQ_FOREACH (seat, &relay->runs, entry)
        end = MAX(end, seat->run->ends);
    return end;
}
