#include "gateway/lwdaq/relay/run.h"

#include <stdlib.h>

#include "gateway/lwdaq/jobs/seals.h"
#include "gateway/lwdaq/jobs/timing.h"
#include "proto/bytes.h"

#define JOB_GRACE (2 * SECOND)
#define LOOK_DURING_JOB (500 * MILLISECOND)
#define LOOK_AFTER_JOB (3 * MILLISECOND)
#define MAX_RETAKE (1500 * MILLISECOND)
#define MIN_PIECE (25 * MILLISECOND)
#define MAX_PIECE SECOND

void run_init(struct run *run, struct job_list *jobs, const struct station stations[2],
              bool piecemeal)
{
    *run = (struct run){.list = *jobs, .stations = {stations[0], stations[1]}};
    *jobs = (struct job_list){0};
    run->station = run->stations;
    run->piecemeal.wanted = piecemeal && stations[0].config->has_base;
    run->result.bytes = xcalloc(run->list.result_length, 1);
    run->result.length = run->list.result_length;
    run->result.began = NEVER;
}

void run_free(struct run *run)
{
    free(run->result.bytes);
    jobs_free(&run->list);
}

static struct job *next_job(const struct run *run)
{
    return run->next_job < run->list.count ? &run->list.jobs[run->next_job] : NULL;
}

static const struct station *next_station(const struct run *run)
{
    if (run->open_job || !next_job(run))
        return run->station;
    return &run->stations[next_job(run)->driver != run->stations[0].config->number];
}

struct link *run_next_link(const struct run *run)
{
    return next_station(run)->link;
}

static bool spans_two_relays(const struct run *run)
{
    return run->stations[0].link != run->stations[1].link;
}

static bool is_before_timed_part(const struct run *run)
{
    return !run->open_job && next_job(run) && next_job(run)->kind == DO_BEGIN_TIMED;
}

bool run_needs_both_relays(const struct run *run)
{
    return spans_two_relays(run) && (run->timing != UNTIMED || is_before_timed_part(run));
}

bool run_has_sent_all(const struct run *run)
{
    return !run->open_job && !next_job(run);
}

nanos run_reading_left(const struct run *run)
{
    size_t left = run->piecemeal.fetched ? run->result.length - run->filled : 0;
    return transfer_time(left, assumed_link_rate(run->station->config->relay));
}

static void turn_to(struct run *run, const struct station *station)
{
    run->station = station;
    if (station->config->has_base)
        link_write_wide(station->link, REG_BASE, 4, station->config->base);
}

static void begin_timed_part(struct run *run, const struct job *mark)
{
    nanos allowed =
        timed_part_allowance(&run->list, mark, assumed_link_rate(run->station->config->relay));
    allowed += link_round_trip(run->station->link);
    for (size_t i = 0; i < 2 && spans_two_relays(run); i++)
        allowed += 2 * link_round_trip(run->stations[i].link);
    link_begin_timed(run->station->link, allowed);
    run->timing = TIMED;
    run->result.worth_a_retake = allowed <= MAX_RETAKE;
}

/* Returns how long the relay will wait for it. */
static nanos start_job(struct run *run, const struct job *job, bool contended)
{
    struct link *link = run->station->link;
    link_write(link, REG_JOB, job->address);
    if (run->timing == TIMED_UNTIL_NEXT_JOB) {
        link_end_timed(link, &run->late);
        run->timing = UNTIMED;
    }
    if (run->timing == UNTIMED && (job_is_watched(job) || (contended && job_can_overlap(job)))) {
        run->open_job = job;
        run->open_job_ends = NEVER;
        return 0;
    }
    link_poll(link, REG_JOB, 0);
    return job->expected;
}

/* As long as what the other drivers have had since the last piece. */
static uint32_t next_piece(const struct run *run, nanos now)
{
    const struct piecemeal *piecemeal = &run->piecemeal;
    uint32_t rate = assumed_link_rate(run->station->config->relay);
    nanos others = now - piecemeal->asked_at - transfer_time(piecemeal->piece, rate);
    nanos time = piecemeal->piece ? MIN(MAX(others, MIN_PIECE), MAX_PIECE) : MIN_PIECE;
    return (uint32_t)(time * rate / SECOND + 1);
}

static void fetch(struct run *run, const struct job *job, nanos now)
{
    struct piecemeal *piecemeal = &run->piecemeal;
    uint32_t length = job->value - piecemeal->fetched;
    if (piecemeal->wanted) {
        length = MIN(length, next_piece(run, now));
        *piecemeal = (struct piecemeal){true, piecemeal->fetched + length, length, now};
        if (piecemeal->fetched < job->value)
            run->next_job--;
        else
            piecemeal->fetched = 0;
    }
    link_fetch(run->station->link, REG_RAM_PORTAL, run->result.bytes + run->filled, length);
    run->filled += length;
}

/* Returns how long the relay will wait for it. */
static nanos send_next_job(struct run *run, bool contended, nanos now)
{
    struct link *link = run->station->link;
    struct job *job = &run->list.jobs[run->next_job++];
    switch ((enum job_kind)job->kind) {
    case DO_WRITE:
        link_write_wide(link, job->address, job->width, job->value);
        if (job->address >= REG_BASE && job->address < REG_BASE + 4)
            turn_to(run, run->station); /* a raw write must not send the rest elsewhere */
        break;
    case DO_RUN:
        return start_job(run, job, contended);
    case DO_READ:
        link_read(link, job->address, run->result.bytes + run->filled++);
        break;
    case DO_FETCH:
        fetch(run, job, now);
        break;
    case DO_STAMP:
        link_stamp(link, &run->result.stamp);
        break;
    case DO_BEGIN_TIMED:
        begin_timed_part(run, job);
        break;
    case DO_END_TIMED:
        run->timing = TIMED_UNTIL_NEXT_JOB;
        break;
    case DO_WRITE_SEAL:
        for (unsigned i = 0; i < SEAL_SIZE; i++)
            link_write(link, REG_RAM_PORTAL, (uint8_t)(job->value >> 8 * (SEAL_SIZE - 1 - i)));
        break;
    case DO_READ_SEAL:
        link_fetch(link, REG_RAM_PORTAL, job->found, SEAL_SIZE);
        break;
    }
    return 0;
}

static bool batch_goes_on(const struct run *run)
{
    return !run->open_job && next_job(run) && run_next_link(run) == run->station->link &&
           !run->piecemeal.fetched && !(spans_two_relays(run) && is_before_timed_part(run));
}

void run_send(struct run *run, void *tag, bool contended, nanos now)
{
    turn_to(run, next_station(run));
    struct link *link = run->station->link;
    nanos working = 0;
    bool goes_on = !run->open_job && next_job(run);
    if (run->open_job && !job_is_watched(run->open_job)) {
        link_poll(link, REG_JOB, 0);
        run->open_job = NULL;
        goes_on = batch_goes_on(run);
    }
    for (; goes_on; goes_on = batch_goes_on(run)) {
        if (next_station(run) != run->station)
            turn_to(run, next_station(run));
        working += send_next_job(run, contended, now);
    }
    nanos begins =
        link_commit(link, run->open_job ? REG_JOB : REG_HARDWARE_ID, &run->probe, working, tag);
    run->result.began = MIN(run->result.began, begins);
    run->blocks_until = begins + working;
    run->state = RUN_IN_FLIGHT;
}

void run_abandon(struct run *run, enum step_outcome outcome, const char *cause,
                 const struct link *closed)
{
    if (run->result.outcome == STEP_RAN) {
        run->result.outcome = outcome;
        run->result.cause = cause;
    }
    run->result.worth_a_retake &= run->fault == RUN_LATE;
    if (run->state != RUN_IN_FLIGHT || run->station->link == closed)
        run->state = RUN_ENDED;
}

static void fail(struct run *run, enum run_fault fault, enum step_outcome outcome,
                 const char *cause)
{
    run->fault = fault;
    run_abandon(run, outcome, cause, NULL);
}

static void watch_job(struct run *run, nanos now)
{
    if (run->open_job_ends == NEVER)
        run->open_job_ends = now + run->open_job->expected;
    if (!job_is_watched(run->open_job))
        run->ready_at = run->open_job_ends;
    else if (now < run->open_job_ends)
        run->ready_at = MIN(run->open_job_ends, now + LOOK_DURING_JOB);
    else if (now < run->open_job_ends + JOB_GRACE)
        run->ready_at = now + LOOK_AFTER_JOB;
    else
        run_abandon(run, STEP_TIMED_OUT, "the job did not end", NULL);
}

static void conclude(struct run *run)
{
    run->state = RUN_ENDED;
    if (!seals_hold(&run->list))
        fail(
            run, RUN_UNPROVEN, STEP_SPOILT,
            "the driver was reset during the measurement, or its RAM does not hold what it stored");
    else if (run->late)
        fail(run, RUN_LATE, STEP_SPOILT,
             "the exposure or heating lasted too long, as the relay or the network held it up");
}

void run_batch_done(struct run *run, bool contended, nanos now)
{
    uint8_t id = run->station->hardware_id;
    run->state = run->result.outcome == STEP_RAN ? RUN_WAITING : RUN_ENDED;
    run->ready_at = run->piecemeal.fetched && contended ? now + MIN_PIECE : 0;
    if (run->state == RUN_ENDED)
        return;
    if (run->open_job && run->probe != JOB_NULL && run->probe < JOB_COUNT) {
        watch_job(run, now);
    } else if (run->open_job ? run->probe != JOB_NULL : id && run->probe != id) {
        fail(run, RUN_LOST_ITS_DRIVER, STEP_LINK_DOWN, "the driver stopped answering");
    } else {
        run->open_job = NULL;
        if (!next_job(run))
            conclude(run);
    }
}
