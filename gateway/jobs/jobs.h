/* A list of work for the controllers: what an instrument or an operation asks for in one step.
 * Building one does no I/O. The bytes that it reads come back as one string, in order. */
#pragma once

#include "gateway/config/config.h"
#include "proto/controller.h"

/* Without a `link_rate`, plans assume the slowest relay. */
enum { ASSUMED_LINK_RATE = 160000 };

/* How long the makers' client lets an input settle, or a device wake. */
#define SETTLING_TIME MILLISECOND
#define POWER_UP_TIME (200 * MILLISECOND)

enum job_kind {
    DO_WRITE, /* `width` bytes of `value`, from register `address` on */
    DO_LATCH, /* one byte, unless the register is known to hold it */
    DO_RUN,   /* job `address`, to its end */
    DO_READ,  /* register `address` */
    DO_FETCH, /* `value` bytes of RAM */
    DO_STAMP, /* notes the time at which the relay gets here */
};

struct job {
    uint8_t kind, driver, address, width;
    uint32_t value;
    nanos expected;
    bool open_ended; /* may wait for a device without limit */
};

/* A device, and what the builder must know of it. */
struct target {
    struct place place;
    uint8_t firmware;
    uint8_t held; /* logic outputs, which every word sent to it must keep */
};

/* Zeroed, it is empty. */
struct job_list {
    struct job *jobs;
    size_t count, capacity;
    size_t result_length;
    struct target at; /* selected last */
    uint8_t type;
    bool clamp_off;
    struct target awake[2];
    size_t awake_count;
};

void jobs_free(struct job_list *list);

/* All that follows goes to this driver, or to this device. */
void jobs_address(struct job_list *list, uint16_t driver);
void jobs_select(struct job_list *list, struct target target, enum device_type type);

void jobs_element(struct job_list *list, unsigned element);
void jobs_clamp(struct job_list *list, bool on);
void jobs_write(struct job_list *list, uint8_t address, uint8_t width, uint32_t value);
void jobs_read(struct job_list *list, uint8_t address);

/* Runs a job `count` times with the delay timer at `ticks`. */
void jobs_repeat(struct job_list *list, enum controller_job job, uint32_t ticks, uint32_t count);
void jobs_run(struct job_list *list, enum controller_job job);

/* Runs a delay, flash or toggle job for `time`, in pieces of at most a second. */
void jobs_timed(struct job_list *list, enum controller_job job, nanos time);

void jobs_command(struct job_list *list, unsigned word);
void jobs_wake(struct job_list *list);
void jobs_sleep(struct job_list *list);

/* Reads the loop count: one byte. The device must have been awake for SETTLING_TIME. */
void jobs_loop(struct job_list *list);

struct sampling {
    uint32_t count;
    nanos period;
    bool exact;   /* time the samples by the clock, if the firmware can */
    bool stamped; /* note when they start */
};

/* Stores 16-bit samples in RAM. */
void jobs_sample(struct job_list *list, struct sampling sampling);

/* The period nearest to `wanted` that a driver can make. */
nanos sampling_period(nanos wanted);

/* Sets where jobs store; and reads RAM. */
void jobs_seek(struct job_list *list, uint32_t address);
void jobs_fetch(struct job_list *list, uint32_t address, uint32_t length);

/* Puts to sleep whatever is still awake, and restores the clamp. */
void jobs_finish(struct job_list *list);

/* A job that is worth leaving to run while the relay serves another card. */
bool job_can_overlap(const struct job *job);

struct job_cost {
    nanos total;    /* from the first request to the last reply */
    nanos blocking; /* the part during which a crate's relay can serve no other card */
};

/* `link_rate` 0 is unlimited. */
struct job_cost jobs_cost(const struct job_list *list, uint32_t link_rate);

nanos transfer_time(size_t bytes, uint32_t link_rate);
