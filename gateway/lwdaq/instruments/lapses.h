/* Notices a head that lost its power for a moment.
 *
 * Such a head forgets its command word and sleeps until the next, so a block of samples that the
 * loss touched ends at the level of a sleeping head. That level is also a plausible reading, such
 * as 22.25 degC. So a step in which a block ends there is run again, and counts only if the same
 * block ends there twice, or more often if the power has dropped of late. */
#pragma once

#include "gateway/lwdaq/instruments/samples.h"

enum { MAX_WATCHED_BLOCKS = 128 };

/* Whether a sample is at that level, within the noise of a real head. */
bool is_at_level(double counts, double level);

/* Where a sleeping head's level cannot be measured: whether a sample could be it. */
bool is_near_zero(double counts);

/* A powered sensor gives even its dark pixels some counts. True if the picture has such rows, and
 * also rows of zeros that lie at either end or took 75 ms to read. */
bool readout_lapsed(const struct sensor *sensor, const uint8_t *pixels);

/* Over one step and its repeats. Zeroed, it watches nothing. */
struct lapse_watch {
    struct job_list jobs; /* for a repeat */
    struct watched_block {
        uint32_t last_sample; /* its place in the step's bytes */
        bool reads_zero_volts;
        uint8_t times_suspect; /* in a row */
    } blocks[MAX_WATCHED_BLOCKS];
    size_t count;
    unsigned passes;
    bool power_came_back; /* as the latest pass showed */
};

/* Adds a look at the sleeping head to a step's jobs, which must end with a fetch. It leaves alone a
 * step that cannot be run twice, such as a heating or a burst; those instruments keep watch
 * themselves. */
void lapse_watch_begin(struct lapse_watch *watch, struct job_list *jobs);
void lapse_watch_end(struct lapse_watch *watch);

enum lapse_verdict { LAPSE_NONE, LAPSE_SUSPECTED, LAPSE_AGAIN_AND_AGAIN };

/* What an instrument keeps between measurements. It starts zeroed. */
struct lapse_memory {
    bool zero_is_usual;  /* the head's 0 V reference always lies at the sleeping level */
    unsigned wary_steps; /* left since a repeat showed that the power had dropped */
};

/* Takes the look off `*length`. */
enum lapse_verdict lapse_watch_judge(struct lapse_watch *watch, const uint8_t *bytes,
                                     size_t *length, struct lapse_memory *memory);

/* The step's jobs again. They first let a head settle whose power has just come back. */
struct job_list lapse_watch_repeat(const struct lapse_watch *watch);

extern const char lapse_cause[];
