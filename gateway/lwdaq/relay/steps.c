#include "gateway/lwdaq/relay/steps.h"

#include <stdlib.h>

#include "gateway/lwdaq/jobs/ram_guard.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "gateway/lwdaq/relay/driver/maintenance.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "proto/bytes.h"

#define JOB_GRACE (2 * SECOND) /* beyond its expected end, before a job counts as stuck */
#define POLL_DURING_JOB (500 * MILLISECOND)
#define POLL_AFTER_JOB (3 * MILLISECOND)
#define MAX_RETAKE (1500 * MILLISECOND) /* a longer timed part is not repeated when late */
#define MIN_PIECE (25 * MILLISECOND)
#define MAX_PIECE SECOND
#define MIN_PICTURE (100 * MILLISECOND) /* on the link, to be fetched beside a clearing */
#define FINISH_ON_PAUSE SECOND          /* a pause lets a step finish if it needs no more */
#define POLL_OTHER_RELAY (2 * MILLISECOND)

/* A step's entry in the list of one relay. */
struct step_entry {
    TAILQ_ENTRY(step_entry) entry;
    struct active_step *step;
};

/* A task's step, from its start to its end. */
struct active_step {
    struct task *task;
    struct driver *drivers[2]; /* the same, if it needs only one */
    struct step_entry entries[2];
    size_t driver_count, relay_count;
    nanos started;
    struct job_list list;
    struct step_result result;

    enum {
        BATCH_WAITING,   /* to send its next batch, at `ready_at` */
        BATCH_IN_FLIGHT, /* that batch is unanswered */
        BATCHES_ENDED,   /* `result` says how */
    } state;
    enum step_fault { NO_FAULT, DRIVER_LOST, RAM_GUARD_FAILED, TIMED_PART_LATE } fault;
    nanos ready_at;
    struct driver *current; /* that the latest batch ended at */
    nanos blocks_until;     /* the relay waits for that batch's jobs until then */
    size_t next_job, filled;
    uint8_t last_read;             /* of the batch: the job if `running_job`, else the id */
    const struct job *running_job; /* started, and not yet seen to end */
    nanos running_job_ends;
    enum { UNTIMED, TIMED, TIMED_UNTIL_NEXT_JOB } timing;
    bool late;
    /* A caller's long RAM read in a crate goes in pieces, so that other drivers get their share. */
    struct pieces {
        bool wanted;
        uint32_t fetched, piece;
        nanos asked_at;
    } pieces;
    struct active_step
        *beside; /* while its batch is built: the step whose picture it helps fetch */
};

/* ---- From jobs to batches of requests ---- */

static struct job *next_job(const struct active_step *step)
{
    return step->next_job < step->list.count ? &step->list.jobs[step->next_job] : NULL;
}

static struct driver *next_driver(const struct active_step *step)
{
    if (step->running_job || !next_job(step))
        return step->current;
    return step->drivers[next_job(step)->driver != step->drivers[0]->config->number];
}

static struct link *link_of(const struct driver *driver)
{
    return driver->relay->link;
}

static bool is_before_timed_part(const struct active_step *step)
{
    return !step->running_job && next_job(step) && next_job(step)->kind == DO_BEGIN_TIMED;
}

/* True from the start to the end of a timed part that spans two relays. Neither may serve anything
 * else meanwhile, and both must be idle before it starts. */
static bool needs_both_relays(const struct active_step *step)
{
    return step->relay_count == 2 && (step->timing != UNTIMED || is_before_timed_part(step));
}

static bool has_sent_all(const struct active_step *step)
{
    return !step->running_job && !next_job(step);
}

/* The time that the rest of a read in pieces will take on the link; otherwise 0. */
static nanos reading_time_left(const struct active_step *step)
{
    size_t left = step->pieces.fetched ? step->result.length - step->filled : 0;
    return transfer_time(left, assumed_link_rate(step->current->config->relay));
}

static void address_driver(struct active_step *step, struct driver *driver)
{
    step->current = driver;
    if (driver->config->has_base)
        link_write_wide(link_of(driver), REG_BASE, 4, driver->config->base);
}

static void begin_timed_part(struct active_step *step, const struct job *mark)
{
    nanos allowed =
        timed_part_allowance(&step->list, mark, assumed_link_rate(step->current->config->relay));
    allowed += link_round_trip(link_of(step->current));
    for (size_t i = 0; i < 2 && step->relay_count == 2; i++)
        allowed += 2 * link_round_trip(link_of(step->drivers[i]));
    link_begin_timed(link_of(step->current), allowed);
    step->timing = TIMED;
    step->result.may_retake = allowed <= MAX_RETAKE;
}

static void fetch_bytes(struct active_step *step, uint32_t length)
{
    link_fetch(link_of(step->current), REG_RAM_PORTAL, step->result.bytes + step->filled, length);
    step->filled += length;
    step->pieces.fetched += length;
}

/* The piece lasts as long as the job, so the next job follows as it would after a wait. */
static void fetch_during_job(struct active_step *step, const struct job *job)
{
    struct active_step *other = step->beside;
    nanos length = job->expected * assumed_link_rate(step->current->config->relay) / SECOND;
    if (other->pieces.fetched + length >= next_job(other)->value)
        return;
    address_driver(other, other->current);
    fetch_bytes(other, (uint32_t)length);
    address_driver(step, step->current);
}

/* Returns how long the relay will wait for it. */
static nanos start_job(struct active_step *step, const struct job *job, bool contended)
{
    struct link *link = link_of(step->current);
    link_write(link, REG_JOB, job->address);
    if (step->timing == TIMED_UNTIL_NEXT_JOB) {
        link_end_timed(link, &step->late);
        step->timing = UNTIMED;
    }
    if (step->timing == UNTIMED && (job_is_watched(job) || (contended && job_can_overlap(job)))) {
        step->running_job = job;
        step->running_job_ends = NEVER;
        return 0;
    }
    if (job->shares_link && step->beside)
        fetch_during_job(step, job);
    link_poll(link, REG_JOB, 0);
    return job->expected;
}

/* In bytes. A piece takes as long as the other drivers have had since the last one. */
static uint32_t next_piece(const struct active_step *step, nanos now)
{
    const struct pieces *pieces = &step->pieces;
    uint32_t rate = assumed_link_rate(step->current->config->relay);
    nanos others = now - pieces->asked_at - transfer_time(pieces->piece, rate);
    nanos time = pieces->piece ? MIN(MAX(others, MIN_PIECE), MAX_PIECE) : MIN_PIECE;
    return (uint32_t)(time * rate / SECOND + 1);
}

static void fetch(struct active_step *step, const struct job *job, nanos now)
{
    struct pieces *pieces = &step->pieces;
    uint32_t length = job->value - pieces->fetched;
    if (pieces->wanted) {
        length = MIN(length, next_piece(step, now));
        *pieces = (struct pieces){true, pieces->fetched, length, now};
    }
    fetch_bytes(step, length);
    if (pieces->fetched < job->value)
        step->next_job--;
    else
        pieces->fetched = 0;
}

/* Returns how long the relay will wait for it. */
static nanos send_next_job(struct active_step *step, bool contended, nanos now)
{
    struct link *link = link_of(step->current);
    struct job *job = &step->list.jobs[step->next_job++];
    switch ((enum job_kind)job->kind) {
    case DO_WRITE:
        link_write_wide(link, job->address, job->width, job->value);
        if (job->address >= REG_BASE && job->address < REG_BASE + 4)
            address_driver(step, step->current); /* a raw write must not send the rest elsewhere */
        break;
    case DO_RUN:
        return start_job(step, job, contended);
    case DO_READ:
        link_read(link, job->address, step->result.bytes + step->filled++);
        break;
    case DO_FETCH:
        fetch(step, job, now);
        break;
    case DO_STAMP:
        link_stamp(link, &step->result.stamp);
        break;
    case DO_BEGIN_TIMED:
        begin_timed_part(step, job);
        break;
    case DO_END_TIMED:
        step->timing = TIMED_UNTIL_NEXT_JOB;
        break;
    case DO_WRITE_MARKER:
        for (unsigned i = 0; i < RAM_MARKER_SIZE; i++)
            link_write(link, REG_RAM_PORTAL,
                       (uint8_t)(job->value >> 8 * (RAM_MARKER_SIZE - 1 - i)));
        break;
    case DO_READ_MARKER:
        link_fetch(link, REG_RAM_PORTAL, job->found, RAM_MARKER_SIZE);
        break;
    }
    return 0;
}

/* Whether the next job belongs in the batch that is being built. */
static bool batch_goes_on(const struct active_step *step)
{
    return !step->running_job && next_job(step) &&
           next_driver(step)->relay == step->current->relay && !step->pieces.fetched &&
           !(step->relay_count == 2 && is_before_timed_part(step));
}

/* `contended`: other drivers of the relay have work. It stops ahead of `until`, unless that is
 * NULL. Returns how long the relay will wait for the jobs. */
static nanos add_jobs(struct active_step *step, const struct job *until, bool contended, nanos now)
{
    address_driver(step, next_driver(step));
    struct link *link = link_of(step->current);
    nanos working = 0;
    bool goes_on = !step->running_job && next_job(step);
    if (step->running_job && !job_is_watched(step->running_job)) {
        link_poll(link, REG_JOB, 0);
        step->running_job = NULL;
        goes_on = batch_goes_on(step);
    }
    for (; goes_on; goes_on = batch_goes_on(step)) {
        if (next_driver(step) != step->current)
            address_driver(step, next_driver(step));
        if (next_job(step) == until)
            break;
        working += send_next_job(step, contended, now);
    }
    return working;
}

static void commit_batch(struct active_step *step, nanos working)
{
    nanos begins =
        link_commit(link_of(step->current), step->running_job ? REG_JOB : REG_HARDWARE_ID,
                    &step->last_read, working, step);
    step->result.began = MIN(step->result.began, begins);
    step->blocks_until = begins + working;
    step->state = BATCH_IN_FLIGHT;
}

/* A batch in flight still points into the step, so the step then ends only with that batch, or if
 * `closed` is the relay that carried it. */
static void abandon(struct active_step *step, enum step_outcome outcome, const char *cause,
                    const struct relay_state *closed)
{
    if (step->result.outcome == STEP_RAN) {
        step->result.outcome = outcome;
        step->result.cause = cause;
    }
    step->result.may_retake &= step->fault == TIMED_PART_LATE;
    if (step->state != BATCH_IN_FLIGHT || step->current->relay == closed)
        step->state = BATCHES_ENDED;
}

static void fail(struct active_step *step, enum step_fault fault, enum step_outcome outcome,
                 const char *cause)
{
    step->fault = fault;
    abandon(step, outcome, cause, NULL);
}

/* Decides when to read the job register again. */
static void watch_job(struct active_step *step, nanos now)
{
    if (step->running_job_ends == NEVER)
        step->running_job_ends = now + step->running_job->expected;
    if (!job_is_watched(step->running_job))
        step->ready_at = step->running_job_ends;
    else if (now < step->running_job_ends)
        step->ready_at = MIN(step->running_job_ends, now + POLL_DURING_JOB);
    else if (now < step->running_job_ends + JOB_GRACE)
        step->ready_at = now + POLL_AFTER_JOB;
    else
        abandon(step, STEP_TIMED_OUT, "the job did not end", NULL);
}

static void check_result(struct active_step *step)
{
    step->state = BATCHES_ENDED;
    if (!ram_guard_passed(&step->list))
        fail(
            step, RAM_GUARD_FAILED, STEP_BAD_DATA,
            "the driver was reset during the measurement, or its RAM does not hold what it stored");
    else if (step->late)
        fail(step, TIMED_PART_LATE, STEP_BAD_DATA,
             "the exposure or heating lasted too long, as the relay or the network held it up");
}

/* Takes the read that ended a batch: the job is still running, the driver is gone, or all is well.
 */
static void check_batch(struct active_step *step, bool contended, nanos now)
{
    /* A check accepts any id, because its purpose is to read the id. */
    uint8_t id = step->task->maintenance == MAINTENANCE_CHECK ? 0 : step->current->hardware_id;
    step->state = step->result.outcome == STEP_RAN ? BATCH_WAITING : BATCHES_ENDED;
    step->ready_at = step->pieces.fetched && contended ? now + MIN_PIECE : 0;
    if (step->state == BATCHES_ENDED)
        return;
    if (step->running_job && step->last_read != JOB_NULL && step->last_read < JOB_COUNT) {
        watch_job(step, now);
    } else if (step->running_job ? step->last_read != JOB_NULL : id && step->last_read != id) {
        fail(step, DRIVER_LOST, STEP_LINK_DOWN, "the driver stopped answering");
    } else {
        step->running_job = NULL;
        if (!next_job(step))
            check_result(step);
    }
}

/* ---- Starting and ending steps ---- */

static nanos expected_end(const struct active_step *step, nanos now)
{
    return MAX(step->started + step->task->expected, now + reading_time_left(step));
}

static nanos busy_until(const struct relay_state *relay, nanos now)
{
    nanos end = relay->kept_until;
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        end = MAX(end, expected_end(listed->step, now));
    return end;
}

static bool has_ordinary_step(const struct relay_state *relay)
{
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        if (!listed->step->task->link_priority)
            return true;
    return false;
}

bool step_may_start(const struct driver *driver, const struct task *task, nanos now)
{
    const struct relay_state *relay = driver->relay;
    if (link_state(relay->link) != LINK_OPEN || !driver_is_ready_for(driver, task))
        return false;
    if (driver->reservation.holder || now < relay->last_start)
        return true;
    /* A crate's last pictures may take seconds to fetch. */
    if (task->link_priority && has_ordinary_step(relay))
        return true;
    /* While a long step or a reservation holds the relay anyway, a short step delays no one. */
    return !task->keep && task->expected < busy_until(relay, now) - now;
}

/* Wakes each relay of the step but `awake`, whose pass is running or about to. */
static void wake_relays(const struct active_step *step, const struct relay_state *awake)
{
    for (size_t i = 0; i < step->relay_count; i++)
        if (step->drivers[i]->relay != awake)
            relay_wake(step->drivers[i]->relay);
}

static bool plan(struct task *task, struct driver *own, const struct driver *other,
                 struct job_list *jobs)
{
    jobs_address(jobs, task->driver);
    if (!task->plan(task, jobs))
        return false;
    if (task->keep)
        jobs->awake_count = 0;
    if (!task->raw)
        jobs_finish(jobs);
    if (task->guard_ram && own->config->ram_check)
        ram_guard_add(jobs, other->config->ram_check, &own->relay->next_guard);
    return true;
}

void step_start(struct task *task, struct driver *own, struct driver *other, nanos now)
{
    struct job_list jobs = {0};
    if (!plan(task, own, other, &jobs)) {
        jobs_free(&jobs);
        return;
    }
    size_t relay_count = own->relay == other->relay ? 1 : 2;
    struct active_step *step = NEW(struct active_step);
    *step = (struct active_step){.task = task,
                                 .drivers = {own, other},
                                 .driver_count = own == other ? 1 : 2,
                                 .relay_count = relay_count,
                                 .started = now,
                                 .list = jobs,
                                 .result = {.bytes = xcalloc(jobs.result_length, 1),
                                            .length = jobs.result_length,
                                            .began = NEVER},
                                 .current = own,
                                 .pieces.wanted = task->sequence && own->config->has_base};
    task->state = TASK_RUNNING;
    for (size_t i = 0; i < step->driver_count; i++)
        driver_step_began(step->drivers[i], task, &step->list, now);
    for (size_t i = 0; i < relay_count; i++) {
        struct relay_state *relay = step->drivers[i]->relay;
        step->entries[i].step = step;
        if (task->maintenance) {
            /* Behind a crate's pictures it would keep its driver from the next exposure. */
            TAILQ_INSERT_HEAD(&relay->steps, &step->entries[i], entry);
        } else {
            TAILQ_INSERT_TAIL(&relay->steps, &step->entries[i], entry);
            relay->task_began_at = now;
        }
    }
    if (relay_count == 2) {
        relay_wake(own->relay);
        relay_wake(other->relay);
    }
}

static void count(const struct active_step *step, struct relay_counts *counts)
{
    ++*(step->result.outcome == STEP_RAN ? &counts->steps : &counts->broken_steps);
    counts->unproven_steps += step->fault == RAM_GUARD_FAILED;
    counts->late_steps += step->fault == TIMED_PART_LATE;
}

static void release_relays(struct active_step *step)
{
    for (size_t i = 0; i < step->relay_count; i++)
        if (step->drivers[i]->relay->exclusive_step == step)
            step->drivers[i]->relay->exclusive_step = NULL;
}

static void finish(struct active_step *step, const struct relay_state *awake, nanos now)
{
    struct task *task = step->task;
    struct driver *first = step->drivers[0];
    step->result.began = MIN(step->result.began, now);
    step->result.ended = now;
    if (step->fault == DRIVER_LOST)
        driver_fail(step->current, step->result.cause, now);
    for (size_t i = 0; i < step->driver_count; i++)
        driver_step_ended(step->drivers[i], task, &step->list, &step->result);
    for (size_t i = 0; i < step->relay_count; i++) {
        TAILQ_REMOVE(&step->drivers[i]->relay->steps, &step->entries[i], entry);
        if (!task_only_checks(task))
            step->drivers[i]->relay->worked_at = now;
    }
    release_relays(step);
    wake_relays(step, awake);
    if (!task->maintenance)
        count(step, &first->relay->counts);
    if (task->urgent)
        driver_note_request_time(first, now - step->started, now);
    task->state = TASK_IDLE;
    task->finish(task, &step->result);
    free(step->result.bytes);
    jobs_free(&step->list);
    free(step);
}

/* Both relays are taken at once or not at all, so two steps cannot wait for each other. */
static bool take_both_relays(struct active_step *step)
{
    struct relay_state *one = step->drivers[0]->relay, *other = step->drivers[1]->relay;
    if (!one->exclusive_step && !other->exclusive_step)
        one->exclusive_step = other->exclusive_step = step;
    return one->exclusive_step == step && link_is_idle(one->link) && link_is_idle(other->link);
}

/* The fetch of a picture that the step's next batch is sure to reach, or NULL. */
static const struct job *picture_ahead(const struct active_step *step)
{
    const struct relay_config *relay = step->current->config->relay;
    if (relay->driver_count == 1 || step->relay_count == 2 || step->pieces.wanted ||
        !step->next_job || (step->running_job && job_is_watched(step->running_job)))
        return NULL;
    for (size_t i = step->next_job; i < step->list.count; i++) {
        const struct job *job = &step->list.jobs[i];
        if (job->kind == DO_FETCH)
            return transfer_time(job->value, assumed_link_rate(relay)) >= MIN_PICTURE ? job : NULL;
        if (job->kind == DO_BEGIN_TIMED || job_can_overlap(job) || job_is_watched(job))
            break;
    }
    return NULL;
}

/* Whether its sensor will have been read out when the relay gets to its next batch. Otherwise one
 * more camera would be exposed meanwhile, with no picture on the link to hide its clearing. */
static bool picture_is_ready(const struct active_step *step)
{
    return picture_ahead(step) && step->ready_at <= steps_blocked_until(step->current->relay);
}

static bool may_send(struct relay_state *relay, struct active_step *step, struct poll_time *time)
{
    if (!time_reached(time, step->ready_at) && !picture_is_ready(step))
        return false;
    if (!needs_both_relays(step))
        return !relay->exclusive_step;
    if (take_both_relays(step))
        return true;
    time_wake_at(time, time->now + POLL_OTHER_RELAY);
    return false;
}

/* `working` is that of the jobs which the batch has already. */
static void send_batch(struct relay_state *relay, struct active_step *step, nanos working,
                       nanos now)
{
    working += add_jobs(step, NULL, relay->contended && !step->task->link_priority, now);
    commit_batch(step, working);
    relay->last_base = step->current->config->base;
    if (!needs_both_relays(step))
        release_relays(step);
    /* The relay keeps the order, so the next step can follow at once. */
    for (size_t i = 0; i < step->driver_count && has_sent_all(step) && !step->task->maintenance;
         i++)
        driver_step_sent(step->drivers[i], step->task);
    wake_relays(step, relay);
}

static bool is_paused(const struct active_step *step)
{
    return step->drivers[0]->relay->paused || step->drivers[1]->relay->paused;
}

static bool is_too_long_for_a_pause(const struct active_step *step, nanos now)
{
    return is_paused(step) && !step->task->maintenance &&
           expected_end(step, now) > now + FINISH_ON_PAUSE;
}

/* The first step that has sent nothing yet, or NULL. */
static struct active_step *unsent_step(const struct relay_state *relay)
{
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        if (listed->step->state == BATCH_WAITING && !listed->step->next_job)
            return listed->step;
    return NULL;
}

static bool can_run_beside_picture(const struct active_step *step)
{
    bool shares_link = false;
    for (size_t i = 0; i < step->list.count; i++)
        shares_link |= step->list.jobs[i].shares_link;
    return shares_link && step->relay_count == 1 && !is_paused(step);
}

/* Another camera's first batch goes ahead of a picture, and fetches the start of it while that
 * sensor is cleared. The rest follows at once, so the picture's step outlasts both batches. */
static void send_with_next_exposure(struct relay_state *relay, struct active_step *step, nanos now)
{
    const struct job *picture = picture_ahead(step);
    struct active_step *next = picture ? unsent_step(relay) : NULL;
    if (next && can_run_beside_picture(next)) {
        nanos working = add_jobs(step, picture, true, now);
        next->beside = step;
        send_batch(relay, next, working, now);
        next->beside = NULL;
    }
    send_batch(relay, step, 0, now);
}

bool steps_want_next_exposure(const struct relay_state *relay, nanos now)
{
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        if (listed->step->state == BATCH_WAITING &&
            (listed->step->ready_at <= now || picture_is_ready(listed->step)))
            return !relay->exclusive_step && picture_ahead(listed->step) && !unsent_step(relay);
    return false;
}

static bool has_link_priority(const struct active_step *step)
{
    for (size_t i = 0; i < step->driver_count; i++) {
        const struct task *next = queue_first(&step->drivers[i]->queue, BY_PERIOD);
        if (next && next->link_priority)
            return true;
    }
    return step->task->link_priority;
}

bool steps_continue(struct relay_state *relay, bool only_priority, struct poll_time *time)
{
    struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry) {
        struct active_step *step = listed->step;
        if (step->state != BATCH_WAITING || (only_priority && !has_link_priority(step)) ||
            next_driver(step)->relay != relay)
            continue;
        if (is_too_long_for_a_pause(step, time->now)) {
            abandon(step, STEP_TIMED_OUT, PAUSE_CAUSE, NULL);
            finish(step, NULL, time->now);
            return true;
        }
        if (!may_send(relay, step, time))
            continue;
        if (only_priority)
            send_batch(relay, step, 0, time->now);
        else
            send_with_next_exposure(relay, step, time->now);
        return true;
    }
    return false;
}

void steps_batch_done(struct relay_state *relay, void *tag, nanos now)
{
    struct active_step *step = tag;
    check_batch(step, relay->contended, now);
    if (step->state == BATCHES_ENDED)
        finish(step, relay, now);
    else
        wake_relays(step, relay);
}

void steps_abort(struct relay_state *relay, enum step_outcome outcome, const char *cause, nanos now)
{
    for (struct step_entry *listed = TAILQ_FIRST(&relay->steps), *next; listed; listed = next) {
        next = TAILQ_NEXT(listed, entry);
        abandon(listed->step, outcome, cause, relay);
        if (listed->step->state == BATCHES_ENDED)
            finish(listed->step, NULL, now);
    }
}

const struct task *steps_first_work(const struct relay_state *relay)
{
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        if (!task_only_checks(listed->step->task))
            return listed->step->task;
    return NULL;
}

bool steps_delay_pause(const struct relay_state *relay)
{
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry)
        if (!task_only_checks(listed->step->task) && is_paused(listed->step))
            return true;
    return false;
}

nanos steps_blocked_until(const struct relay_state *relay)
{
    nanos end = 0;
    const struct step_entry *listed;
    TAILQ_FOREACH (listed, &relay->steps, entry) {
        const struct active_step *step = listed->step;
        if (step->state == BATCH_IN_FLIGHT && step->current->relay == relay)
            end = MAX(end, step->blocks_until);
    }
    return end;
}
