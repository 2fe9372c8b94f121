#include "gateway/lwdaq/jobs/timing.h"

#include "gateway/lwdaq/jobs/ram_guard.h"
#include "proto/bytes.h"
#include "proto/lwdaq.h"

enum { WRITE_BYTES = LWDAQ_OVERHEAD + 5, USUAL_LINK_RATE = 160000 };
#define LONG_JOB (100 * MILLISECOND)
/* Leaving a job costs a further batch. That pays for the 3 ms look at a reference. */
#define MIN_OVERLAP (2 * MILLISECOND)

/* A timed part may run over by a twentieth, and by what the network's jitter hides. */
#define TIMING_JITTER (20 * MILLISECOND)
/* Its requests may come this slowly, in bytes a second, as a slow link is no fault. */
enum { MIN_LINK_RATE = 10000 };
/* Only a TC255's clearing has a published time. */
#define MAX_MOVE_TIME (100 * MILLISECOND)

uint32_t assumed_link_rate(const struct relay_config *relay)
{
    return relay->link_rate ? relay->link_rate : USUAL_LINK_RATE;
}

nanos transfer_time(size_t bytes, uint32_t link_rate)
{
    return link_rate ? (nanos)bytes * SECOND / link_rate : 0;
}

bool job_is_watched(const struct job *job)
{
    return job->expected > LONG_JOB || job->open_ended;
}

/* Only jobs that store data: the others are short, or wait for something to settle. */
bool job_can_overlap(const struct job *job)
{
    return job->stored && !job->unbroken && job->expected >= MIN_OVERLAP;
}

static size_t request_bytes(const struct job *job)
{
    if (job->kind == DO_WRITE_MARKER)
        return RAM_MARKER_SIZE * WRITE_BYTES;
    return (job->kind == DO_RUN ? 2 : MAX(job->width, 1u)) * WRITE_BYTES;
}

struct job_cost jobs_cost(const struct job_list *list, uint32_t link_rate)
{
    nanos working = 0, overlapping = 0;
    size_t requests = 0;
    bool timed = false;
    for (const struct job *job = list->jobs; job < list->jobs + list->count; job++) {
        timed = job->kind == DO_BEGIN_TIMED || (timed && job->kind != DO_END_TIMED);
        working += job->expected;
        overlapping += !timed && (job_can_overlap(job) || job_is_watched(job)) ? job->expected : 0;
        requests += request_bytes(job);
    }
    /* Requests travel while jobs run, so only the slower of the two counts. */
    nanos sending = transfer_time(requests, link_rate);
    nanos reading = transfer_time(list->result_length, link_rate);
    return (struct job_cost){.total = MAX(working, sending) + reading,
                             .blocking = MAX(working - overlapping, sending) + reading};
}

static bool has_published_move(const struct job_list *list, const struct job *move)
{
    const struct job *job = move;
    while (job > list->jobs && !(job->driver == move->driver && job_writes(job, REG_DEVICE_TYPE)))
        job--;
    return job->value == TYPE_TC255;
}

nanos timed_part_allowance(const struct job_list *list, const struct job *mark, uint32_t link_rate)
{
    nanos working = 0;
    size_t requests = 0;
    const struct job *end = list->jobs + list->count;
    for (const struct job *job = mark; job < end && job->kind != DO_END_TIMED; job++) {
        bool moves = job->kind == DO_RUN && job->address == JOB_MOVE;
        working += moves && !has_published_move(list, job) ? MAX_MOVE_TIME : job->expected;
        requests += request_bytes(job);
    }
    nanos expected = MAX(working + transfer_time(requests, link_rate),
                         transfer_time(requests, MIN(link_rate, MIN_LINK_RATE)));
    return expected + expected / 20 + TIMING_JITTER;
}
