#include "gateway/lwdaq/instruments/supply_watch.h"

#include <stdlib.h>

#include "proto/bytes.h"
#include "proto/heads.h"

#define BETWEEN_SAMPLES (20 * MILLISECOND)
/* A real monitor reads the 5 V as 4,900 counts. */
enum { FIVE_VOLT_BRANCH = MONITOR_FIRST_SUPPLY + 3, MAX_SAG_COUNTS = 1000 };

static nanos sampled_time(nanos time)
{
    return MAX(time, SUPPLY_LOOK) - SETTLING_TIME;
}

uint32_t supply_samples(nanos time)
{
    return (uint32_t)((sampled_time(time) + BETWEEN_SAMPLES - 1) / BETWEEN_SAMPLES);
}

void jobs_watch_supply(struct job_list *jobs, nanos time)
{
    struct target device = jobs->at, monitor = {.place = {device.place.driver, FIVE_VOLT_BRANCH}};
    enum device_type type = jobs->type;
    uint32_t count = supply_samples(time);
    jobs_select(jobs, monitor, TYPE_NULL);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_sample(jobs, (struct sampling){.count = count, .period = sampled_time(time) / count});
    jobs_select(jobs, device, type);
}

bool supply_is_same(int sample, int other)
{
    return abs(sample - other) <= MAX_SAG_COUNTS;
}

bool supply_held(const struct block *samples)
{
    for (uint32_t i = 1; i < samples->count; i++)
        if (!supply_is_same(block_sample(samples, i), block_sample(samples, 0)))
            return false;
    return true;
}
