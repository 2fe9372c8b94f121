/* Which gateway a driver belongs to. Two that both set its power or a head's outputs would undo
 * each other's work without noticing.
 *
 * A gateway keeps a marker in the driver's RAM, and changes its last byte at every check. One that
 * finds another's marker watches it: if it changes, another gateway (a rival) is running, and if
 * not the marker is stale.
 */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"

enum ownership_state {
    OWNERSHIP_NOT_CHECKED,    /* this gateway measures nothing there */
    OWNERSHIP_UNKNOWN,        /* the marker has not been read yet */
    OWNERSHIP_FOREIGN_MARKER, /* another's marker is there */
    OWNERSHIP_RIVAL,          /* and it is being renewed */
    OWNERSHIP_FREE,           /* to be marked, if this gateway leaves markers */
    OWNERSHIP_MARKED,         /* not read back yet */
    OWNERSHIP_OURS,
};

struct gateway_id {
    uint32_t gateway;   /* the same after a restart */
    uint32_t run;       /* different after a restart */
    bool leaves_marker; /* false for a single command */
};

enum { MARKER_SIZE = 11 };

struct driver_ownership {
    enum ownership_state state;
    const struct gateway_id *self;
    bool read_due, read_on_this_link;
    bool read_deferred; /* because a caller is using the RAM pointer */
    nanos pointer_busy_until;
    uint8_t heartbeat;         /* the last byte of our marker */
    uint8_t seen[MARKER_SIZE]; /* another gateway's marker */
    nanos seen_since;
    unsigned reads; /* that have found it unchanged */
};

/* For the gateway that runs this configuration file on this machine. */
struct gateway_id gateway_id_of(const char *config_path, bool leaves_marker);

/* Turns the check for other gateways on or off. */
void ownership_watch(struct driver_ownership *ownership, bool watched);

/* Whether power and input-output heads may be switched, and whether that is still unknown. */
bool ownership_allows_switching(const struct driver_ownership *ownership);
bool ownership_is_undecided(const struct driver_ownership *ownership);

/* A check has found the driver idle. */
void ownership_note_check(struct driver_ownership *ownership, nanos now);

void ownership_note_link_closed(struct driver_ownership *ownership);

/* Reading the marker moves the RAM pointer, so it waits while a caller uses that. The wait ends
 * early once a measurement has moved the pointer anyway. */
void ownership_note_pointer_in_use(struct driver_ownership *ownership, nanos now);
void ownership_note_pointer_free(struct driver_ownership *ownership);

enum ownership_change { CHANGE_NONE, CHANGE_RIVAL_CAME, CHANGE_RIVAL_LEFT, CHANGE_MARKER_WIPED };

/* The jobs that read the marker, and what their bytes mean. */
void ownership_plan_read(struct driver_ownership *ownership, struct job_list *jobs);
enum ownership_change ownership_take_marker(struct driver_ownership *ownership,
                                            const uint8_t *bytes, nanos now);

bool ownership_must_mark(const struct driver_ownership *ownership);
void ownership_plan_write(struct driver_ownership *ownership, struct job_list *jobs);
