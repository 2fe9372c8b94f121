/* An instrument is one step function without I/O. From its settings, its own state and the bytes
 * of the last step, it gives either the next jobs or its readings. A new one is one file, and one
 * row in types.c. */
#pragma once

#include "gateway/analysis/image.h"
#include "gateway/config/config.h"
#include "gateway/config/expectation.h"
#include "gateway/config/instrument.h"
#include "gateway/lwdaq/instruments/fast_block.h"
#include "gateway/lwdaq/jobs/jobs.h"
#include "proto/status.h"

/* A camera may add its flash to the readings of its picture. */
enum { MAX_INSTRUMENT_CHANNELS = MAX_READINGS + 1, MAX_STEPS = 32 };
enum { RESULT_FIELDS_SIZE = 1024 };

/* What the driver says of itself, and how fast it was. */
struct step_driver_info {
    uint32_t relay_version;
    uint8_t hardware_id, hardware_version;
    nanos since_stamp; /* from the last step's stamped sampling to its last byte */
};

struct step {
    const struct instrument_config *config;
    const void *settings;
    void *state; /* zeroed at first, and kept between acquisitions; holds no pointers */
    struct job_target device, light_source;
    unsigned number; /* from 0 in each acquisition */
    bool requested;  /* by an operation, whose caller may want the whole image */
    nanos now;       /* when the acquisition began */

    /* What the last step read; nothing in step 0. */
    const uint8_t *bytes;
    size_t length;
    struct step_driver_info driver;

    /* Either this, which ends with the devices asleep whether or not it says so... */
    struct job_list jobs;
    /* ...or these. A reading that is not set is `no-signal`. */
    struct reading readings[MAX_INSTRUMENT_CHANNELS];
    const char *cause;                           /* a constant text, if a reading is not good */
    const char *causes[MAX_INSTRUMENT_CHANNELS]; /* likewise, for each */
    struct image *image;
    struct fast_block *block; /* provided, if it has a fast channel */
    char *fields;             /* provided, if a results file wants them; see step_add_fields */

    /* The readings are dated when the jobs of this step began. It stays 0 unless the bytes of the
     * earlier ones are thrown away, as when a picture is taken again. */
    unsigned first_used;

    bool head_checked, power_checked; /* set by the checks that a step makes itself */
};

enum step_status { STEP_SEND_JOBS, STEP_FINISHED };

/* Roughly what a good reading can be, for checking calibration tables. Zeroed if not known. */
struct raw_range {
    double low, high;
};

#define CONVERTER_RANGE ((struct raw_range){-10, 10}) /* in volts */

struct channel_plan {
    char suffix[MAX_NAME + 1];
    const char *unit;
    bool main; /* the instrument's scale, alarms and so on apply to it */
    double alarm_low, alarm_high;
    uint32_t precision; /* for values that the usual digits would not show; otherwise 0 */
    struct raw_range raw_range;
    enum output output;
};

/* The texts of the files that instruments name, by path, while a configuration is loaded. */
struct file_cache {
    struct name_index texts;
    struct arena arena;
};

/* Where an instrument checks its settings and names its channels. */
struct instrument_description {
    struct instrument_config *instrument;
    const struct config *config; /* has its drivers */
    struct diag *diag;
    struct file_cache *files;
    struct channel_plan channels[MAX_INSTRUMENT_CHANNELS];
};

/* How a type notices that its head is missing. A probe is the head's loop count, or the two
 * references of an input-output head. The job builder adds probes, and the step never sees them. */
enum head_check {
    HEAD_CHECK_UNSTATED,
    HEAD_CHECK_PROBE,         /* before the step's jobs and after them; suits any head */
    HEAD_CHECK_PROBE_AFTER,   /* for a signal that itself shows a head that came late */
    HEAD_CHECK_PROBE_BETWEEN, /* for bursts: the probe after one is also that before the next */
    HEAD_CHECK_IN_STEP, /* its last step calls references_are_good or sensor_camera_answered */
    HEAD_CHECK_NO_HEAD, /* only with `on_driver` */
};

/* How a type notices that its head lost power for a moment. */
enum power_check {
    POWER_CHECK_UNSTATED,
    POWER_CHECK_REPEAT,  /* for blocks of samples; see guard.h. The step never sees it */
    POWER_CHECK_IN_STEP, /* its last step calls supply_held, supply_is_same, burst_looks_asleep or
                            sensor_camera_answered */
    POWER_CHECK_NO_HEAD, /* only with `on_driver` */
};

/* A simulated head and an instrument that reads it. tests/unit/test_sweep.c tries every fault on
 * them. */
struct instrument_example {
    /* The `model` of a [device], and further keys. Something that is measured must move by a
     * `sine` of 1e-5 Hz. Without one, the sweep moves a camera's light or the driver's supplies. */
    const char *device;
    const char *keys;   /* of the [instrument], besides its type, place and period; or NULL */
    double tolerance;   /* of every channel */
    double blink_error; /* what 1 us without power may add unnoticed; see docs/reliability.md */
};

struct instrument_type {
    const char *name;
    /* It does not load without both. */
    enum head_check head_check;
    enum power_check power_check;
    struct instrument_example example;
    const struct key *keys; /* or NULL */
    size_t settings_size, state_size;
    bool on_driver;  /* has no socket */
    bool own_period; /* takes no `period`; `describe` sets it */
    bool uses_pool;  /* its steps after the first run off the loop */
    bool has_fields; /* the makers have it too, so it gets a line in a results file */
    void (*describe)(struct instrument_description *description);
    enum step_status (*step)(struct step *step);
    /* What `--simulate` should let it see. Without this, it gets the head of `example`. */
    void (*expect)(const struct instrument_config *instrument, struct expectation *expectation);
    /* Only of a type that takes pictures. Its settings begin with `struct sensor_settings`. */
    void (*analyse)(const void *settings, const struct image *image, struct findings *findings);
};

/* Ends with NULL. */
extern const struct instrument_type *const instrument_types[];

extern const struct instrument_type type_thermometer, type_gauge, type_flowmeter, type_voltmeter,
    type_inclinometer, type_diagnostic, type_camera, type_bcam, type_rasnik, type_wps, type_adc,
    type_waveform;

/* The instrument's device, with what its settings say of its head if the relay knows nothing. */
struct job_target known_device(const struct step *step);

/* Adds a main channel named INSTRUMENT.SUFFIX, with no alarms. */
struct channel_plan *declare_channel(struct instrument_description *description, const char *unit,
                                     const char *suffix_format, ...)
    __attribute__((format(printf, 3, 4)));

/* Notes a setting that picks what is measured, where the channels' names do not show it. A reload
 * that changes one gives their numbers another meaning. */
void declare_selection(struct instrument_description *description, uint32_t value);

/* Reports "KEY: `cause and remedy`" at the key's line. */
void describe_error(struct instrument_description *description, const char *key, const char *format,
                    ...) __attribute__((format(printf, 3, 4)));

void step_set(struct step *step, size_t channel, double value);
void step_set_bad(struct step *step, size_t channel, enum quality quality, const char *cause);

/* Appends to the fields of its line in a results file, as the makers' program prints them, after
 * a space if there are some already. A measurement that ends with none gets an ERROR line. */
void step_add_fields(struct step *step, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Whether fields are wanted, and every reading is good: a line has no place for a quality. */
bool step_wants_fields(const struct step *step);

/* Gives every channel the quality. */
enum step_status step_fail(struct step *step, enum quality quality, const char *cause);
