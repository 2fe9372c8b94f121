/* What this connection has shown of a driver: that it is there, and that no job is running. Another
 * client may change anything between two connections. */
#pragma once

#include "gateway/lwdaq/relay/driver/instant.h"
#include "gateway/lwdaq/relay/driver/task.h"

#define CHECK_INTERVAL SECOND

enum readiness_state {
    READINESS_UNKNOWN,
    READINESS_ABSENT,
    READINESS_BUSY,       /* with a job that no step waits for */
    READINESS_JUST_RESET, /* to end that job */
    READINESS_STUCK,      /* the job outlived the reset */
    READINESS_IDLE,
};

enum readiness_event {
    LINK_WAS_CLOSED,
    DRIVER_IS_IN_DOUBT, /* on a new connection, or after a broken step or a raw write */
    JOB_WAS_ABANDONED,
    STEP_WENT_WELL,
    FOUND_ABSENT,
    FOUND_BUSY,
    FOUND_IDLE,
    RESET_WAS_SENT,
};

struct readiness {
    enum readiness_state state;
    nanos check_due, checked_at;
    nanos reset_due; /* NEVER unless a job was found running */
};

void readiness_init(struct readiness *readiness);
void readiness_note(struct readiness *readiness, enum readiness_event event, nanos now);

/* A check, a reset or neither. */
enum chore readiness_chore(const struct readiness *readiness, struct instant *instant);
