#include "gateway/engine/operating/raw_jobs.h"

#include "proto/bytes.h"

enum { COUNTER_MAX = 0xffffff };

static struct job_setup setup_of(const struct operation *operation, uint8_t firmware)
{
    return (struct job_setup){(uint8_t)operation->job, operation->type, firmware,
                              !(operation->flags & OPERATION_CLAMP_OFF), operation->delay};
}

static uint32_t runs_of(const struct operation *operation)
{
    return MAX(operation->count, 1);
}

nanos raw_job_duration(const struct operation *operation)
{
    if (operation->kind != OPERATION_JOB)
        return 0;
    struct job_setup setup = setup_of(operation, 0);
    return job_time_ns(&setup) * runs_of(operation) + operation->settle_ms * MILLISECOND;
}

const char *raw_job_check(const struct config *config, const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    unsigned socket = operation->device >> 4;
    if (socket > SOCKET_COUNT || (operation->device & 15) == 0)
        return "the device is not a socket up to 8 with a branch from 1 to 15";
    if (operation->job >= JOB_COUNT || operation->job == JOB_COUNTER_TIMER ||
        operation->type >= TYPE_COUNT)
        return "there is no such job or device type";
    if (operation->delay > COUNTER_MAX || operation->count > COUNTER_MAX ||
        raw_job_duration(operation) > config->drivers[operation->target]->max_job)
        return "the job would take longer than the driver's max_job, or than its counters hold";
    if ((uint64_t)job_stored_bytes(&setup) * runs_of(operation) > OPERATION_MAX_RESULT)
        return "the result would be larger than 1 MiB";
    return NULL;
}

void raw_job_plan(const struct operation *operation, struct target target, struct job_list *jobs)
{
    struct job_setup setup = setup_of(operation, target.firmware);
    uint32_t stored = job_stored_bytes(&setup) * runs_of(operation);
    bool load_only = operation->job == JOB_COMMAND || (operation->flags & OPERATION_LOAD_ONLY);
    nanos settling = operation->settle_ms * MILLISECOND;

    jobs_select(jobs, target, operation->type);
    jobs_element(jobs, operation->element);
    if (load_only) {
        jobs_write(jobs, REG_COMMAND, 2, operation->value | held_bits(target.held));
    } else if (operation->value) {
        jobs_command(jobs, operation->value);
    } else if (operation->job == JOB_LOOP) {
        jobs_wake(jobs);
        settling = MAX(settling, SETTLING_TIME);
    }
    jobs_timed(jobs, JOB_DELAY, settling);
    jobs_clamp(jobs, setup.clamp);
    if (stored)
        jobs_seek(jobs, 0);
    if (operation->job != JOB_NULL)
        jobs_repeat(jobs, operation->job, operation->delay, runs_of(operation));
    if (operation->job == JOB_LOOP)
        jobs_read(jobs, REG_LOOP_TIMER);
    if (!(operation->flags & OPERATION_KEEP))
        jobs_finish(jobs);
    if (stored)
        jobs_fetch(jobs, 0, stored);
}

const char *raw_read_check(const struct config *config, const struct operation *operation)
{
    return operation->job >= REG_COUNT ? "registers go from 0 to 63" : NULL;
}

const char *raw_write_check(const struct config *config, const struct operation *operation)
{
    return operation->value > UINT8_MAX ? "the value is more than a byte"
                                        : raw_read_check(config, operation);
}

const char *raw_ram_check(const struct config *config, const struct operation *operation)
{
    if (operation->count == 0 || operation->count > OPERATION_MAX_RESULT)
        return "the count is not from 1 byte to 1 MiB";
    return operation->delay > RAM_BYTES - operation->count ? "that is beyond the RAM of any driver"
                                                           : NULL;
}

bool reads_what_was_left(const struct operation *operation)
{
    struct job_setup setup = setup_of(operation, 0);
    if (operation->kind == OPERATION_JOB)
        return !operation->value && job_stored_bytes(&setup);
    return operation->kind == OPERATION_READ_RAM ||
           (operation->kind == OPERATION_READ_REGISTER && operation->job == REG_RAM_PORTAL);
}
