/* Notices a head that lost its power for a moment.
 *
 * Such a head forgets its command word and sleeps until the next, so a block of samples that the
 * loss touched ends at the level of a sleeping head. That level is also a plausible reading, such
 * as 22.25 degC. So a step in which a block ends there is run again, and counts only if the same
 * block ends there twice. */
#pragma once

#include "gateway/instruments/samples.h"

enum { MOST_WATCHED_BLOCKS = 128, SLEEPING_LEVEL_SAMPLES = 4 };

/* Whether a sample is at that level, within the noise of a real head. */
bool is_at_level(double counts, double level);

/* Where a sleeping head's level cannot be measured: whether a sample could be it. */
bool is_near_zero(double counts);

/* A powered sensor gives even its dark pixels some counts. True if the picture has such rows, and
 * also rows of zeros that took 75 ms to read; only the larger sensors take that long. */
bool readout_lapsed(const struct sensor *sensor, const uint8_t *pixels);

/* Over one step and its repeats. Zeroed, it watches nothing. */
struct lapse_watch {
    struct job_list jobs; /* for a repeat */
    struct watched_block {
        uint32_t last_sample; /* its place in the step's bytes */
        bool reads_zero_volts, was_suspect;
    } blocks[MOST_WATCHED_BLOCKS];
    size_t count;
    unsigned passes;
};

/* Adds a look at the sleeping head to a step's jobs, which must end with a fetch. It leaves alone a
 * step that cannot be run twice, such as a heating or a burst; those instruments keep watch
 * themselves. */
void lapse_watch_begin(struct lapse_watch *watch, struct job_list *jobs);
void lapse_watch_end(struct lapse_watch *watch);

enum lapse_verdict { LAPSE_NONE, LAPSE_SUSPECTED, LAPSE_AGAIN_AND_AGAIN };

/* Takes the look off `*length`. A head's 0 V reference may always lie at the sleeping level, which
 * `*zero_is_usual` remembers between measurements. */
enum lapse_verdict lapse_watch_judge(struct lapse_watch *watch, const uint8_t *bytes,
                                     size_t *length, bool *zero_is_usual);

extern const char lapse_cause[];
