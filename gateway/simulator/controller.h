/* A simulated controller. A job is worked out lazily, run by run, whenever someone looks. */
#pragma once

#include "gateway/simulator/quirks.h"
#include "gateway/simulator/ram.h"
#include "gateway/simulator/setup.h"

enum { EMPTY_SLOT = 0xff }; /* what a crate reads where no driver answers */

struct controller {
    const struct driver_config *config;
    nanos epoch;                              /* when the simulation began */
    struct device *devices[DEVICE_ADDRESSES]; /* branch 0: straight on the socket */
    uint16_t repeaters, repeaters_off;        /* a bit for each socket */
    uint8_t registers[REG_COUNT];
    struct ram ram;
    const struct fault_config *faults;
    nanos faults_seen; /* those that began by then, counted from the epoch, have had their effect */

    struct job_setup job;
    uint32_t runs_left;
    bool starved;   /* a data device has no byte */
    bool stuck;     /* the job will not end by itself */
    nanos run_time; /* of one run */
    nanos run_ends;
    nanos device_time; /* runs ahead of the real clock if jobs take no time */
    struct slow_input {
        double volts, before, word_at; /* its latest sample, and that at its latest word */
    } input;
};

void controller_init(struct controller *controller, const struct driver_config *config,
                     nanos epoch);
void controller_plug(struct controller *controller, struct device *device);
void controller_free(struct controller *controller);

/* As in struct hardware. */
void controller_read(struct controller *controller, uint8_t address, nanos time, uint8_t *bytes,
                     size_t count);
void controller_write(struct controller *controller, uint8_t address, nanos time,
                      const uint8_t *bytes, size_t count);
nanos controller_next_change(const struct controller *controller);

/* A crate's relay turns to another driver. */
void controller_leave(struct controller *controller, nanos time);

/* For controller_jobs.c. */

static inline bool has_quirk(const struct controller *controller, enum quirk quirk)
{
    return controller->config->quirk == quirk;
}

/* The time as devices see it. */
double controller_seconds(const struct controller *controller);

bool controller_powers_devices(const struct controller *controller);

/* The selected device, if it is there and has power; otherwise NULL. */
struct device *controller_device(struct controller *controller);
void controller_send(struct controller *controller, unsigned word);

/* Does one run of the job, from `device_time` on. False if it must wait for its device. */
bool controller_run_once(struct controller *controller);
