/* One driver: its parts, and what the steps that run on it mean for each of them. */
#pragma once

#include "gateway/lwdaq/relay/driver/queue.h"
#include "gateway/lwdaq/relay/driver/readiness.h"
#include "gateway/lwdaq/relay/driver/reservation.h"
#include "gateway/lwdaq/relay/driver/settling.h"
#include "gateway/lwdaq/relay/driver/tenancy.h"
#include "gateway/lwdaq/relay/driver/uplink.h"
#include "proto/status.h"

struct driver_identity {
    uint8_t hardware_id, hardware_version, firmware;
};

/* A task that needs two drivers holds a claim on both until it starts. */
struct claim {
    struct task *task; /* or NULL */
    struct driver *partner;
};

struct driver {
    const struct driver_config *config;
    struct uplink *uplink;
    struct driver_identity identity;

    struct queue queue;
    struct claim claim;
    struct reservation reservation;
    struct readiness readiness;
    struct settling settling;
    struct tenancy tenancy;
    struct health health;

    struct task chore;
    const struct task *sender; /* whose step still has jobs to send; or NULL */
    size_t steps;              /* that one, and those whose replies are on their way */
    nanos wanted_until;        /* by a task on another relay, as of its last try */
};

void driver_init(struct driver *driver, const struct driver_config *config, struct uplink *uplink);
void driver_free(struct driver *driver);

enum driver_state driver_state(const struct driver *driver);
bool driver_has_failed(const struct driver *driver);
bool driver_has_rival(const struct driver *driver);
/* Empty if it is up, and has no rival. */
const char *driver_cause(const struct driver *driver);

void driver_fail(struct driver *driver, const char *cause, nanos now);
/* `work` has run; NULL after a mere check. */
void driver_answered(struct driver *driver, const struct task *work, nanos now);
void driver_take_marker(struct driver *driver, const uint8_t *marker, nanos now);
void driver_link_closed(struct driver *driver, nanos now);

/* These take a queued task out. The second also tells its owner. */
void driver_remove(struct driver *driver, struct task *task);
void driver_end(struct driver *driver, struct task *task, enum step_outcome outcome,
                const char *cause);
/* Ends every queued task that needs one of the drivers that are true in `needed`. */
void driver_end_needing(struct driver *driver, const bool *needed, enum step_outcome outcome,
                        const char *cause);
void driver_drop_claim(struct driver *driver);

/* The time that it was kept counts as the requests' time. */
void driver_end_reservation(struct driver *driver, nanos now);

bool driver_awaits_marker(const struct driver *driver);
bool driver_is_ready_for(const struct driver *driver, const struct task *task);
struct target driver_target(const struct driver *driver, uint8_t device);

/* Each is called on both drivers of a step that needs two. */
void driver_step_began(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       nanos now);
void driver_step_sent(struct driver *driver, const struct task *task);
void driver_step_ended(struct driver *driver, const struct task *task, const struct job_list *jobs,
                       const struct step_result *result);
