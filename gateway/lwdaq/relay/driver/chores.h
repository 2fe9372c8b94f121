/* The steps that make a driver fit for a task: checking that it is there, ending a job that is
 * left over, looking for another gateway, and settling its devices and switches. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"

/* The chore that should start now, or NULL. */
struct task *chore_next(struct driver *driver, struct instant *instant);

enum chore_need {
    CHORES_DONE,
    CHORES_WAIT,  /* due now, or a job must be watched */
    CHORES_PRESS, /* and they come before a LWDAQ client's turn */
};

enum chore_need chores_needed(const struct driver *driver, struct instant *instant);
