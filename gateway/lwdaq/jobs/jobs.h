/* A list of work for the drivers: what an instrument or an operation asks for in one step.
 * Building one does no I/O. The bytes that it reads come back as one string, in order. */
#pragma once

#include "gateway/config/driver.h"
#include "proto/driver.h"
#include "proto/heads.h"

/* How long the makers' client lets an input settle, or a device wake. */
#define SETTLING_TIME MILLISECOND
#define POWER_UP_TIME (200 * MILLISECOND)

enum job_kind {
    DO_WRITE, /* `width` bytes of `value`, from register `address` on */
    DO_RUN,   /* job `address`, to its end */
    DO_READ,  /* register `address` */
    DO_FETCH, /* `value` bytes of RAM */
    DO_STAMP, /* notes the time at which the relay gets here */
    DO_BEGIN_TIMED,
    DO_END_TIMED,
    DO_WRITE_MARKER, /* a marker of the RAM guard: `value`, to RAM */
    DO_READ_MARKER,  /* into `found`, which should then be `value` */
};

struct job {
    uint8_t kind, driver, address, width;
    uint32_t value;
    uint32_t stored; /* bytes that it puts in RAM */
    uint8_t found[4];
    nanos expected;
    bool open_ended;  /* may wait for a device without limit */
    bool unbroken;    /* a crate serves no other driver between it and the next job */
    bool shares_link; /* while it runs, the link may carry a piece of another driver's picture */
};

static inline bool job_writes(const struct job *job, enum driver_register address)
{
    return job->kind == DO_WRITE && job->address == address;
}

/* A device, and what the builder must know of it. */
struct job_target {
    struct device_location place;
    uint8_t firmware;
    struct held_outputs held; /* which every word sent to it must keep */
    bool awake;               /* as jobs_leave_awake left it */
};

/* What a list has written to one driver, so that it need not write it again. Nothing is assumed of
 * what came before the list, since a driver may be reset at any time. */
struct written_registers {
    uint16_t driver;
    uint64_t known; /* a bit for each register */
    uint8_t values[REG_COUNT];
};

enum { MAX_GUARDED_BLOCKS = 128, PROBE_SAMPLES = 4, SLEEPING_LEVEL_SAMPLES = 4 };

/* The jobs that the builder adds to a measurement by itself, and where their bytes will be.
 * instruments/guard.h says what they are for.
 *
 * With any of the three, the builder lays out the RAM. The instrument's bytes lie in one stretch
 * between those of the guard, and all come back in one fetch that jobs_finish adds. Further fetches
 * would need so many requests that the relay would wait for the next step's. */
struct guard_jobs {
    struct device_location head;
    bool probes_before, probes_after, samples_sleeping_level;
    bool no_repeats; /* leaves the last out after all, for estimates and tests of a step alone */

    /* How far the list has got. */
    enum { GUARD_BEFORE, GUARD_BETWEEN, GUARD_AFTER } stage; /* the two probes */
    bool adding;                                             /* the jobs are the guard's own */
    bool selected, awake, sought;
    uint16_t word;                       /* the latest command word */
    uint32_t stored;                     /* bytes in RAM */
    uint32_t own_start, own_stored;      /* those of them that are the instrument's */
    uint32_t wanted_from, wanted_length; /* the part of its bytes that it asked for */

    /* The fetch begins at this address, and follows this many bytes from registers. */
    uint32_t fetch_address, register_bytes;
    struct guard_probe {
        bool by_references;
        uint32_t at; /* the address of its samples, or the place of its loop count in the result */
    } probes[2];
    size_t probe_count;
    struct guarded_block {
        uint32_t last_sample; /* its address */
        bool reads_zero_volts;
    } blocks[MAX_GUARDED_BLOCKS];
    size_t block_count;
};

/* Zeroed, it is empty. */
struct job_list {
    struct job *jobs;
    size_t count, capacity;
    size_t result_length;
    struct job_target at; /* selected last */
    uint8_t type;
    bool clamp_off;
    struct job_target awake[2];
    size_t awake_count;
    struct device_location left_awake; /* on purpose; device 0 if none is */
    bool timed;
    struct written_registers written[2];
    struct guard_jobs *guard; /* borrowed until jobs_finish; NULL unless it is a measurement */
    const char *error;        /* why the list must not be sent; a constant text, or NULL */
};

void jobs_free(struct job_list *list);

/* A new list: a pause, and then the jobs of a finished one. */
struct job_list jobs_after_pause(const struct job_list *list, nanos pause);
void jobs_append(struct job_list *list, struct job job);

/* All that follows goes to this driver, or to this device. */
void jobs_address(struct job_list *list, uint16_t driver);
void jobs_select(struct job_list *list, struct job_target target, enum device_type type);

void jobs_element(struct job_list *list, unsigned element);
void jobs_clamp(struct job_list *list, bool on);
void jobs_write(struct job_list *list, uint8_t address, uint8_t width, uint32_t value);
void jobs_read(struct job_list *list, uint8_t address);

/* Runs a job `count` times with the delay timer at `ticks`. */
void jobs_repeat(struct job_list *list, enum driver_job job, uint32_t ticks, uint32_t count);
void jobs_run(struct job_list *list, enum driver_job job);

/* Runs a delay, flash or toggle job for `time`, in pieces of at most a second. */
void jobs_timed(struct job_list *list, enum driver_job job, nanos time);

void jobs_command(struct job_list *list, unsigned word);

/* An input-output head wakes with its 0 V reference selected, since a bare wake upsets it. One with
 * analog outputs rests in that state, in place of sleeping. */
void jobs_wake(struct job_list *list);
void jobs_sleep(struct job_list *list);

/* Sends their codes, if the selected device has any. It must be awake. */
void jobs_set_analog_outputs(struct job_list *list);

/* Selects a device in an unknown state, and leaves it at rest with its outputs set. */
void jobs_restore_device(struct job_list *list, struct job_target target);

/* In place of jobs_sleep, for a device that is wanted again within a quarter of a second. If it is
 * not, the relay puts it to sleep. */
void jobs_leave_awake(struct job_list *list);

/* Marks an exposure or a heating, whose length matters. It lasts from the next job's start until
 * the start of the first job after jobs_end_timed, on the same driver. Meanwhile its relays serve
 * no other driver, and the step fails if it lasts too long. Marks do not nest. */
void jobs_begin_timed(struct job_list *list);
void jobs_end_timed(struct job_list *list);

/* Reads the loop count: one byte. The device must have been awake for SETTLING_TIME. */
void jobs_loop(struct job_list *list);

struct sampling {
    uint32_t count;
    nanos period;
    bool exact;    /* time the samples by the clock, if the firmware can */
    bool stamped;  /* note when they start */
    bool unbroken; /* what follows must not wait for another driver of the crate */
};

/* Stores 16-bit samples in RAM. */
void jobs_sample(struct job_list *list, struct sampling sampling);

/* Sends the word with the wake bit, lets the input settle, and samples. */
void jobs_block(struct job_list *list, unsigned word, nanos settling, struct sampling sampling);

/* The period nearest to `wanted` that a driver can make. */
nanos sampling_period(nanos wanted);

/* Sets where jobs store; and reads RAM. The RAM guard may overwrite the four bytes that follow what
 * was stored or read. */
void jobs_seek(struct job_list *list, uint32_t address);
void jobs_fetch(struct job_list *list, uint32_t address, uint32_t length);

/* All the bytes that the list's jobs store, but for those of a guard. */
uint32_t jobs_stored(const struct job_list *list);

/* Puts to sleep whatever is still awake, restores the clamp, and adds the last jobs of a guard. */
void jobs_finish(struct job_list *list);
