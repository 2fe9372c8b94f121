/* Runs the steps of a configuration's first instrument on simulated hardware and simulated time. */
#pragma once

#include "gateway/lwdaq/instruments/guard.h"
#include "gateway/lwdaq/simulator/setup.h"
#include "gateway/lwdaq/simulator/simulation.h"
#include "proto/bytes.h"
#include "tests/unit/site.h"

struct rig {
    struct loop *loop;
    struct config *config;
    struct simulation *simulation;
    struct sim_hardware hardware;
    nanos time;
    void *state;
    struct guard_memory guard_memory;
    size_t fetched;
    bool awake;          /* the last step left its device so */
    uint32_t pause_seed; /* unless 0, some jobs are followed by a pause of up to 100 ms */
    struct fast_block block;
    char *fields; /* for the steps to fill; or NULL */
};

static inline struct rig rig_open(const char *text)
{
    struct rig rig = {.loop = loop_new(), .config = good_config(text)};
    rig.simulation = simulation_new(rig.loop, rig.config);
    rig.hardware = simulation_hardware(rig.simulation, rig.config->relays[0]);
    rig.state = xcalloc(1, rig.config->instruments[0]->type->state_size);
    rig.time = clock_now();
    return rig;
}

static inline void rig_close(struct rig *rig)
{
    free(rig->state);
    simulation_free(rig->simulation);
    config_release(rig->config);
    loop_free(rig->loop);
}

static inline uint8_t *run_job(struct rig *rig, const struct job *job, uint8_t *out)
{
    const struct sim_hardware *hardware = &rig->hardware;
    uint8_t bytes[4], busy = 1;
    put_be32(bytes, job->value);
    for (uint8_t i = 0; i < job->width; i++)
        hardware->write(hardware->self, job->address + i, rig->time, bytes + 4 - job->width + i, 1);
    if (job->kind == DO_RUN) {
        hardware->write(hardware->self, REG_JOB, rig->time, &job->address, 1);
        rig->time += job->expected;
        hardware->read(hardware->self, REG_JOB, rig->time, &busy, 1);
        assert_int_equal(busy, 0);
        if (rig->pause_seed && next_random(&rig->pause_seed) % 4 == 0)
            rig->time += next_random(&rig->pause_seed) % 100 * MILLISECOND;
    }
    size_t length = job->kind == DO_FETCH ? job->value : job->kind == DO_READ;
    hardware->read(hardware->self, job->kind == DO_FETCH ? REG_RAM_PORTAL : job->address, rig->time,
                   out, length);
    return out + length;
}

static inline struct step measure(struct rig *rig)
{
    const struct instrument_config *config = rig->config->instruments[0];
    struct step step = {.config = config,
                        .settings = config->settings,
                        .state = rig->state,
                        .now = rig->time,
                        .device = {.place = config->place, .firmware = 13, .awake = rig->awake},
                        .light_source = {.place = config->light_source, .firmware = 13},
                        .block = &rig->block,
                        .fields = rig->fields};
    uint8_t *bytes = NULL;
    struct guard guard = {.added.no_repeats = true};
    enum guard_result result = GUARD_PASSED;
    for (rig->fetched = 0;
         result == GUARD_PASSED && guard_run_step(&guard, &step) == STEP_SEND_JOBS; step.number++) {
        assert_in_range(step.number, 0, MAX_STEPS);
        rig->fetched += step.length = step.jobs.result_length;
        uint8_t *out = bytes = xrealloc(bytes, step.length, 1);
        for (size_t i = 0; i < step.jobs.count; i++)
            out = run_job(rig, &step.jobs.jobs[i], out);
        step.bytes = bytes;
        rig->awake = step.jobs.left_awake.device;
        jobs_free(&step.jobs);
        for (size_t i = 0; i < rig->config->simulation->device_count && !rig->awake; i++)
            assert_int_equal(simulation_device_word(rig->simulation, i), 0);
        result = guard_check(&guard, &rig->guard_memory, &step, bytes, &step.length);
    }
    image_release(step.image);
    free(bytes);
    return step;
}
