/* A simulated driver. Jobs are not run on a timer: each read or write first computes the runs that
 * have ended since the last. */
#pragma once

#include "gateway/config/driver.h"
#include "gateway/lwdaq/simulator/setup.h"

enum { EMPTY_SLOT = 0xff }; /* what a crate reads where no driver answers */

enum { RAM_PAGE = 16384 };

/* A driver's RAM. A page is allocated when something other than zero is first stored in it. */
struct sim_ram {
    uint8_t *pages[RAM_BYTES / RAM_PAGE];
    uint32_t size;    /* a multiple of RAM_PAGE; addresses wrap at it */
    uint32_t address; /* moves on with each byte, and wraps */
    uint8_t recent;
    bool frozen; /* it keeps its old bytes, whatever is stored */
};

struct sim_driver {
    const struct driver_config *config;
    nanos epoch;                                  /* when the simulation began */
    struct sim_device *devices[DEVICE_ADDRESSES]; /* branch 0: straight on the socket */
    uint16_t repeaters, repeaters_off;            /* a bit for each socket */
    uint8_t registers[REG_COUNT];
    struct sim_ram ram;
    const struct fault_config *faults;
    nanos faults_seen; /* faults have been applied up to this time after the epoch */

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

void sim_driver_init(struct sim_driver *driver, const struct driver_config *config, nanos epoch);
void sim_driver_plug(struct sim_driver *driver, struct sim_device *device);
void sim_driver_free(struct sim_driver *driver);

/* As in struct sim_hardware. */
void sim_driver_read(struct sim_driver *driver, uint8_t address, nanos time, uint8_t *bytes,
                     size_t count);
void sim_driver_write(struct sim_driver *driver, uint8_t address, nanos time, const uint8_t *bytes,
                      size_t count);
nanos sim_driver_next_change(const struct sim_driver *driver);

/* The crate's base address has moved from this driver to another. */
void sim_driver_leave(struct sim_driver *driver, nanos time);

/* For driver_jobs.c. */

static inline bool has_quirk(const struct sim_driver *driver, enum quirk quirk)
{
    return driver->config->quirk == quirk;
}

/* The time as devices see it. */
double sim_driver_seconds(const struct sim_driver *driver);

bool sim_driver_powers_devices(const struct sim_driver *driver);

/* The selected device, if it is there and has power; otherwise NULL. */
struct sim_device *sim_driver_device(struct sim_driver *driver);
void sim_driver_send(struct sim_driver *driver, unsigned word);

void ram_store(struct sim_ram *ram, const uint8_t *bytes, size_t count);

/* Does one run of the job, from `device_time` on. False if it must wait for its device. */
bool sim_driver_run_once(struct sim_driver *driver);
