/* The steps that make a driver fit for a task: checking that it is there, ending a job that is
 * left over, looking for another gateway, and restoring its devices and switches. */
#pragma once

#include "gateway/lwdaq/relay/driver/driver.h"

/* Maintenance that wakes no device and starts no job. */
static inline bool task_only_checks(const struct task *task)
{
    return task->maintenance == MAINTENANCE_CHECK || task->maintenance == MAINTENANCE_READ_MARKER ||
           task->maintenance == MAINTENANCE_WRITE_MARKER;
}

/* The maintenance task that should start now, or NULL. */
struct task *maintenance_next(struct driver *driver, struct poll_time *time);

enum maintenance_need {
    MAINTENANCE_NOT_DUE,
    MAINTENANCE_DUE,    /* due now, or a job must be watched */
    MAINTENANCE_URGENT, /* and it comes before a LWDAQ client's turn */
};

enum maintenance_need maintenance_needed(const struct driver *driver, struct poll_time *time);
