/* The configuration of an instrument, and of a cycle of them. */
#pragma once

#include "gateway/config/driver.h"
#include "gateway/config/source.h"
#include "proto/heads.h"

enum { BLOCKS_PER_SECOND = 16 }; /* of a fast channel */
#define BLOCK_TIME (SECOND / BLOCKS_PER_SECOND)

enum image_saving { SAVE_NEVER, SAVE_FAILED, SAVE_ALWAYS };

struct instrument_config {
    const char *name;
    const char *type_name;
    const struct instrument_type *type;
    void *settings; /* the type's own */
    uint32_t number;
    const struct driver_config *driver;
    struct device_location place;
    struct device_location light_source; /* the same as `place` if it has none */
    nanos period;                        /* NEVER: manual */
    bool in_a_cycle;                     /* then `period` is the cycle's, which starts it */
    bool in_service;                     /* as its section says; an operator has a say too */
    const char *result_name;             /* in a results file */
    enum job_sequence sequence;
    uint32_t channel_count;
    struct channel_config *channels;
    const struct source_config *as_source; /* of those channels */
    uint32_t selection; /* tells apart the inputs of one device that its channels' names do not */
    const char *head;   /* the device that it expects; NULL if any will do */
    bool takes_image;
    bool has_full_frame_sensor;         /* which sees light until it has been read out */
    const struct flash_settings *flash; /* or NULL */
    uint8_t flash_count;                /* its state begins with a flash_state for each */
    bool has_flash_channel;             /* its last */
    uint16_t picture_rows, picture_columns;
    enum image_saving save_images;
    bool has_outputs;
    struct held_outputs outputs; /* initial values; without has_outputs, only `head` is set */
    /* Its fast channel, which has its name. */
    uint32_t fast_rate; /* samples a second; 0 if it has none */
    uint32_t fast_index;
    uint32_t fast_count; /* the samples that fit in a block */
    nanos fast_offset;   /* of its burst in the block, after those of others on its relay */
    nanos duration;      /* expected, of one acquisition */
    nanos lateness;      /* the longest that a periodic one should begin after it is due */
    nanos overdue_after; /* when it is this late, shorter periods must share the time with it */
    bool link_priority;  /* in a crate, its period is too short to wait for others' pictures */
    uint64_t fingerprint;
    struct section *section;
};

/* The shortest goes first. A period of 0 gets the time that is left. */
static inline nanos period_for_priority(const struct instrument_config *instrument)
{
    return instrument->period ? instrument->period : NEVER;
}

static inline bool is_to_be_saved(const struct instrument_config *instrument, bool good)
{
    return instrument->save_images == SAVE_ALWAYS ||
           (instrument->save_images == SAVE_FAILED && !good);
}

/* The channels of a cycle that has them. */
enum cycle_channel { CYCLE_RUNS, CYCLE_PROGRESS, CYCLE_FAILED, CYCLE_DURATION, CYCLE_CHANNELS };

/* The `settings` of a cycle's source, which has its steps. */
struct cycle_config {
    struct source_config *source;
    struct cycle_config *next; /* in the order of their numbers */
    const char *results;       /* a path, or NULL */
    const char *results_dir;   /* likewise */
    const char *step_list;     /* as the file has it */
    bool switches_power;
    bool overlap; /* each driver works through its own steps, beside the other drivers */
    bool uses_driver[MAX_DRIVERS];
    nanos duration; /* expected, when nothing else wants its relays */
};
