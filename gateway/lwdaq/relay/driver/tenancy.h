/* Which gateway a driver belongs to. Two that both set its power or a head's outputs would undo
 * each other's work without noticing.
 *
 * A gateway keeps a marker in the driver's RAM, and changes its last byte at every check. One that
 * finds another's marker watches it: if it changes there is a rival, and if not it was left behind.
 */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"

enum tenancy_state {
    TENANCY_UNWATCHED, /* this gateway measures nothing there */
    TENANCY_UNSEEN,
    TENANCY_IN_DOUBT, /* another's marker is there */
    TENANCY_RIVALS,   /* and it is being renewed */
    TENANCY_FREE,     /* to be marked, if this gateway stays */
    TENANCY_MARKED,   /* not read back yet */
    TENANCY_OURS,
};

struct tenant {
    uint32_t gateway; /* the same after a restart */
    uint32_t run;     /* different after a restart */
    bool stays;       /* false for a single command, which leaves no marker */
};

enum { MARKER_SIZE = 11 };

struct tenancy {
    enum tenancy_state state;
    const struct tenant *self;
    bool look_due, looked_on_this_link;
    bool look_put_off; /* as the pointer is lent */
    nanos pointer_lent_until;
    uint8_t beat;
    uint8_t seen[MARKER_SIZE]; /* of another's */
    nanos seen_since;
    unsigned looks; /* that have found it so */
};

/* For the gateway that runs this configuration file on this machine. */
struct tenant tenant_of(const char *config_path, bool stays);

void tenancy_watch(struct tenancy *tenancy, bool watched);

/* Whether power and input-output heads may be touched; and whether that is still to be seen. */
bool tenancy_allows_switching(const struct tenancy *tenancy);
bool tenancy_is_undecided(const struct tenancy *tenancy);

/* A check has found the driver idle. */
void tenancy_note_check(struct tenancy *tenancy, nanos now);

void tenancy_note_link_closed(struct tenancy *tenancy);

/* A caller is using the RAM pointer, which a look would move; a measurement has moved it anyway. */
void tenancy_lend_pointer(struct tenancy *tenancy, nanos now);
void tenancy_reclaim_pointer(struct tenancy *tenancy);

void tenancy_plan_look(struct tenancy *tenancy, struct job_list *jobs);

enum tenancy_news { NEWS_NONE, NEWS_RIVAL_CAME, NEWS_RIVAL_LEFT, NEWS_MARKER_WIPED };

enum tenancy_news tenancy_take_look(struct tenancy *tenancy, const uint8_t *bytes, nanos now);

bool tenancy_must_mark(const struct tenancy *tenancy);
void tenancy_plan_mark(struct tenancy *tenancy, struct job_list *jobs);
