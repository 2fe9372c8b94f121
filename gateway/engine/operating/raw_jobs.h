/* The operations that reach the hardware directly: a job, a register, or RAM. Each check returns
 * what is wrong with the request, or NULL. */
#pragma once

#include "gateway/lwdaq/jobs/jobs.h"
#include "proto/operation.h"

const char *raw_job_check(const struct config *config, const struct operation *operation);
const char *raw_read_check(const struct config *config, const struct operation *operation);
const char *raw_write_check(const struct config *config, const struct operation *operation);
const char *raw_ram_check(const struct config *config, const struct operation *operation);

void raw_job_plan(const struct operation *operation, struct target target, struct job_list *jobs);

/* These take an operation of any kind. */
nanos raw_job_duration(const struct operation *operation);
bool reads_what_was_left(const struct operation *operation);
