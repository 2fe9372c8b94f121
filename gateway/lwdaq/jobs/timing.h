/* How long jobs take, and which of them a relay must sit and wait for. */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"

/* Its `link_rate`; without one, that of the slowest relay. */
uint32_t assumed_link_rate(const struct relay_config *relay);

/* `link_rate` 0 is unlimited. */
nanos transfer_time(size_t bytes, uint32_t link_rate);

/* Outside a timed part, the relay does not wait for such a job. It is asked now and then. */
bool job_is_watched(const struct job *job);

/* A job that is worth leaving to run while the relay serves another driver. */
bool job_can_overlap(const struct job *job);

struct job_cost {
    nanos total;    /* from the first request to the last reply */
    nanos blocking; /* the part during which a crate's relay can serve no other driver */
};

struct job_cost jobs_cost(const struct job_list *list, uint32_t link_rate);

/* The longest that the timed part which begins at `mark` may take. */
nanos timed_part_allowance(const struct job_list *list, const struct job *mark, uint32_t link_rate);
