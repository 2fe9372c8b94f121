/* Shared by the files of this folder:
 *   relays.c  the set, and reconfiguration     relay.c  one relay: when to connect, send, let go
 *   queue.c   which task is next on a card     run.c    one step on the wire
 *   chores.c  checking and settling a card     health.c states, causes and their log
 *   turns.c   the gateway or a LWDAQ client */
#pragma once

#include "gateway/relay/link.h"
#include "gateway/relay/relays.h"

#define CHECK_INTERVAL SECOND
#define PAUSE_BETWEEN_CONNECTIONS (5 * MILLISECOND) /* which older relays need */

/* Device addresses, one bit each. */
struct device_set {
    uint16_t branches[SOCKET_COUNT + 1];
};

struct run;

/* One driver. */
struct card {
    struct relay *relay;
    const struct driver_config *config;
    uint16_t number;

    TAILQ_HEAD(, task) requests;
    struct task **heap; /* of periodic tasks, the earliest first */
    size_t heap_count, heap_capacity;
    bool periodic_owed; /* a request ran last */
    nanos periodic_until;
    struct task *claim; /* a task for two drivers, waiting for both */
    const void *keeper;
    nanos kept_since, kept_until;

    struct run *run;  /* the step that still has jobs to send */
    size_t run_count; /* that one, and those whose replies are on their way */

    /* What this connection has shown. Another client may change anything between two. */
    bool identified, idle, repeat_cleared;
    int16_t latches[REG_COUNT]; /* -1: unknown */

    struct task chore;
    enum { CHORE_CHECK, CHORE_RESET, CHORE_SETTLE } chore_kind;
    nanos check_due, checked_at;
    nanos reset_due; /* when to end a job that is not ours; NEVER while there is none */
    bool was_reset;
    bool switches_pending; /* power and outputs may not be as they were set */
    struct device_set unsettled;
    bool left_awake; /* one of those is more than a precaution */

    bool known; /* has answered since the start */
    char fault[160];
    nanos failed_at;
    bool fault_logged;
    uint8_t hardware_id, hardware_version, firmware;
    enum driver_state reported_state;
    bool reported_failed;
};

struct relay_counts {
    uint64_t connections, steps, broken_steps, link_failures, timeouts, bad_replies;
    uint64_t requests_expired, resets;
};

struct relay {
    struct relays *set;
    const struct relay_config *config;
    struct card *cards;
    size_t card_count, next_card;
    const struct card *selected; /* in the crate's interface; NULL if unknown */
    uint32_t last_base;          /* that the gateway left there */
    struct link *link;
    TAILQ_HEAD(, run_seat) runs; /* the oldest first */
    struct timer *timer;
    nanos wake; /* gathered during one pass */
    bool working, again;
    bool contended;   /* more than one card has work */
    nanos kept_until; /* the latest of its cards */

    nanos opened_at, closed_at, worked_at, connect_after;
    nanos silent_since; /* NEVER unless it has accepted and not answered */
    bool silent;        /* for long enough to call it busy */
    unsigned failures;
    nanos failed_at;
    bool fault_logged;
    const struct task *suspect; /* that ran as the link failed; only ever compared */

    struct sharing *sharing;
    bool guest; /* a LWDAQ client has the relay */
    nanos guest_since, guest_left_at;
    bool guest_logged;
    bool turn_owed; /* no step has run since the last guest */
    nanos own_turn_until;
    nanos awaited_until; /* by a task on another relay, as of its last try */

    struct relay_counts counts;
    struct counter_set counter_set;
};

struct relays {
    struct relays_plan plan;
    struct relay *relays[MAX_DRIVERS];
    size_t count;
    struct card *cards[MAX_DRIVERS];
    bool paused;
    nanos reconnect_until; /* at a stop, to put devices to sleep */
};

/* What the cards ask of their relay at one moment. */
struct demand {
    bool tasks;       /* due now */
    bool waiting;     /* those, or a task on another relay that needs this one */
    bool chores;      /* due now, or to be watched */
    bool pressing;    /* chores that come before a guest */
    nanos kept_until; /* 0 if no card is kept */
};

/* relay.c */
struct relay *relay_new(struct relays *set, const struct relay_config *config);
void relay_free(struct relay *relay);
void relay_wake(struct relay *relay);
/* From inside a pass: asks for another at `when`. Returns true if that time has come. */
bool relay_reached(struct relay *relay, nanos when, nanos now);
/* Closes the link under its steps, through no fault of the relay. */
void relay_abort(struct relay *relay);
void relay_let_go(struct relay *relay, nanos now);
void card_forget_registers(struct card *card);

/* turns.c */
bool turns_listen(struct relay *relay, struct diag *diag);
bool turns_guest_is_due(struct relay *relay, nanos now);
/* True if the relay now belongs to a guest, or is about to. */
bool turns_admit_guest(struct relay *relay, const struct demand *demand, nanos now);
void turns_watch_guest(struct relay *relay, const struct demand *demand, nanos now);

/* queue.c */
/* Drops what has waited too long, and returns the task that should start next, or NULL. */
struct task *queue_next(struct card *card, nanos now);
/* Takes the task out of the queue as it starts. */
void queue_take(struct card *card, struct task *task, nanos now);
void queue_note_finished(struct card *card, const struct task *task, bool ran, nanos took);
void queue_end_all(struct card *card, enum step_outcome outcome, const char *cause);
void queue_drop_claim(struct card *card);

/* run.c */
void run_start(struct card *card, struct task *task, nanos now);
/* Sends the next batch of one waiting step. False if none is ready. */
bool runs_continue(struct relay *relay, nanos now);
void run_batch_done(struct run *run);
/* Ends the relay's steps after its link has closed. */
void runs_break(struct relay *relay, enum step_outcome outcome, const char *cause);
/* The oldest that is more than a check, or NULL. */
const struct task *runs_first_work(const struct relay *relay);
/* When the last of the relay's steps should end; 0 if it has none. */
nanos runs_end(const struct relay *relay);

/* chores.c */
/* The chore that is due, or NULL. */
struct task *chore_next(struct card *card, nanos now);
bool card_needs_settling(const struct card *card);
void card_unsettle(struct card *card, uint8_t device);
void card_left_awake(struct card *card, uint8_t device);

/* health.c */
enum driver_state card_state(const struct card *card);
/* Tells the engine of the states that have changed. */
void health_report(struct relay *relay);
void health_link_failed(struct relay *relay, const char *cause);
void health_card_failed(struct card *card, const char *cause);
/* `work` has run; NULL after a mere check. */
void health_card_answered(struct card *card, const struct task *work);
