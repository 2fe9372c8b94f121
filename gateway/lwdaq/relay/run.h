/* One step on the wire. It goes out as one batch if it can. It is cut where it moves to another
 * relay, and after a job that the relay should not sit and wait for. */
#pragma once

#include "gateway/lwdaq/relay/driver/task.h"
#include "gateway/lwdaq/relay/link/link.h"

/* Where a run sends the jobs of one driver. */
struct station {
    struct link *link;
    const struct driver_config *config;
    uint8_t hardware_id; /* 0 if any may answer */
};

enum run_state {
    RUN_WAITING,   /* to send its next batch, at `ready_at` */
    RUN_IN_FLIGHT, /* that batch */
    RUN_ENDED,     /* `result` says how */
};

enum run_fault { RUN_SOUND, RUN_LOST_ITS_DRIVER, RUN_UNPROVEN, RUN_LATE };

struct run {
    enum run_state state;
    nanos ready_at;
    struct step_result result;
    enum run_fault fault;
    struct job_list list;
    struct station stations[2];
    const struct station *station; /* that the latest batch ended at */
    nanos blocks_until;            /* the relay waits for that batch's jobs until then */

    /* Its own. */
    size_t next_job, filled;
    uint8_t probe;              /* the batch's last read: the job if `open_job`, else the id */
    const struct job *open_job; /* started, and not yet seen to end */
    nanos open_job_ends;
    enum { UNTIMED, TIMED, TIMED_UNTIL_NEXT_JOB } timing;
    bool late;
    /* A caller's long RAM read in a crate goes in pieces, so that other drivers get their share. */
    struct piecemeal {
        bool wanted;
        uint32_t fetched, piece;
        nanos asked_at;
    } piecemeal;
};

/* Takes over the jobs. The two stations are the same for one driver. */
void run_init(struct run *run, struct job_list *jobs, const struct station stations[2],
              bool piecemeal);
void run_free(struct run *run);

/* That the next batch goes to. */
struct link *run_next_link(const struct run *run);

/* True from the start to the end of a timed part that spans two relays. Neither may serve anything
 * else meanwhile, and both must be idle before it starts. */
bool run_needs_both_relays(const struct run *run);

/* `tag` comes back with the link's batch_done. `contended`: other drivers of the relay have work.
 */
void run_send(struct run *run, void *tag, bool contended, nanos now);
bool run_has_sent_all(const struct run *run);

/* The time that the rest of a read in pieces will take on the link; otherwise 0. */
nanos run_reading_left(const struct run *run);

void run_batch_done(struct run *run, bool contended, nanos now);

/* A batch in flight still points into the run, so then it ends only with that batch, or when
 * `closed` is the link that carried it. */
void run_abandon(struct run *run, enum step_outcome outcome, const char *cause,
                 const struct link *closed);
