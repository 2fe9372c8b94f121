#include "gateway/instruments/lapses.h"

#include <assert.h>
#include <math.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/heads.h"

enum { MOST_PASSES = 3, LEVEL_BYTES = 2 * SLEEPING_LEVEL_SAMPLES };
enum { LEAST_DEAD_PIXELS = 150000 };
#define NOISE_COUNTS 24.0
#define NEAR_ZERO_COUNTS (0.5 / VOLTS_PER_COUNT)

const char lapse_cause[] = "the device lost power during the measurement; check device power";

bool is_at_level(double counts, double level)
{
    return fabs(counts - level) <= NOISE_COUNTS;
}

bool is_near_zero(double counts)
{
    return fabs(counts) <= NEAR_ZERO_COUNTS;
}

bool readout_lapsed(const struct sensor *sensor, const uint8_t *pixels)
{
    size_t dead = 0, most_dead = 0, columns = sensor->columns;
    bool has_black_level = false;
    for (const uint8_t *row = pixels; row < pixels + sensor_bytes(sensor); row += columns) {
        dead = row[0] == 0 && memcmp(row, row + 1, columns - 1) == 0 ? dead + columns : 0;
        most_dead = MAX(most_dead, dead);
        has_black_level = has_black_level || !memchr(row, 0, columns);
    }
    return has_black_level && most_dead >= LEAST_DEAD_PIXELS;
}

static bool can_be_repeated(const struct job_list *jobs)
{
    for (size_t i = 0; i < jobs->count; i++)
        if (jobs->jobs[i].kind == DO_BEGIN_TIMED || jobs->jobs[i].kind == DO_STAMP)
            return false;
    return jobs->at.place.device >> 4 != 0;
}

static bool selects_zero_volts(const struct job_list *jobs, unsigned word)
{
    struct held_outputs held = jobs->at.held;
    return held.head && word == (WORD_WAKE | io_heads[held.head].zero_volts | held_bits(held));
}

/* Where in the step's bytes the next fetch that covers `address` puts it. */
static bool find_in_result(const struct job_list *jobs, const struct job *store, uint32_t address,
                           uint32_t *place)
{
    uint32_t filled = 0, pointer = 0;
    for (const struct job *job = jobs->jobs; job < jobs->jobs + jobs->count; job++) {
        pointer = job_writes(job, REG_DATA_ADDRESS) ? job->value : pointer;
        if (job->kind == DO_FETCH && job > store && address - pointer < job->value) {
            *place = filled + address - pointer;
            return true;
        }
        filled += job->kind == DO_FETCH ? job->value : job->kind == DO_READ;
    }
    return false;
}

static void find_blocks(struct lapse_watch *watch, const struct job_list *jobs)
{
    uint32_t pointer = 0, word = 0;
    for (const struct job *job = jobs->jobs; job < jobs->jobs + jobs->count; job++) {
        pointer = job_writes(job, REG_DATA_ADDRESS) ? job->value : pointer + job->stored;
        word = job_writes(job, REG_COMMAND) ? job->value : word;
        if (job->kind != DO_RUN || job->address != JOB_ADC16 || watch->count == MOST_WATCHED_BLOCKS)
            continue;
        struct watched_block *block = &watch->blocks[watch->count];
        *block = (struct watched_block){.reads_zero_volts = selects_zero_volts(jobs, word)};
        watch->count += find_in_result(jobs, job, pointer - 2, &block->last_sample);
    }
}

/* The look is stored behind the bytes of the last fetch, and comes back with them. A fetch of its
 * own would need so many requests that the relay would wait for the next step's. */
static void add_look(struct job_list *jobs)
{
    jobs->count -= 2;
    uint32_t from = jobs->jobs[jobs->count].value, length = jobs->jobs[jobs->count + 1].value;
    jobs->result_length -= length;
    jobs_finish(jobs);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_seek(jobs, from + length);
    jobs_sample(jobs, (struct sampling){.count = SLEEPING_LEVEL_SAMPLES});
    jobs_fetch(jobs, from, length + LEVEL_BYTES);
}

void lapse_watch_begin(struct lapse_watch *watch, struct job_list *jobs)
{
    lapse_watch_end(watch);
    if (can_be_repeated(jobs))
        find_blocks(watch, jobs);
    if (!watch->count)
        return;
    assert(jobs->jobs[jobs->count - 1].kind == DO_FETCH);
    add_look(jobs);
    watch->jobs = jobs_copy(jobs);
}

void lapse_watch_end(struct lapse_watch *watch)
{
    jobs_free(&watch->jobs);
    watch->count = watch->passes = 0;
}

static bool is_suspect(const struct lapse_watch *watch, const struct watched_block *block,
                       double last, double level)
{
    if (!watch->jobs.at.held.keeps_awake)
        return is_at_level(last, level);
    /* This head rests awake, so the look shows its 0 V reference instead. */
    return block->reads_zero_volts ? !is_at_level(last, level) : is_near_zero(last);
}

enum lapse_verdict lapse_watch_judge(struct lapse_watch *watch, const uint8_t *bytes,
                                     size_t *length, bool *zero_is_usual)
{
    if (!watch->count)
        return LAPSE_NONE;
    *length -= LEVEL_BYTES;
    const uint8_t *look = bytes + *length;
    double level = take_block(&look, SLEEPING_LEVEL_SAMPLES).mean;
    bool unconfirmed = false, zero_is_suspect = false;
    for (struct watched_block *block = watch->blocks; block < watch->blocks + watch->count;
         block++) {
        bool suspect =
            is_suspect(watch, block, (int16_t)get_be16(bytes + block->last_sample), level);
        bool usual = block->was_suspect || (block->reads_zero_volts && *zero_is_usual);
        unconfirmed |= suspect && !usual;
        zero_is_suspect |= suspect && block->reads_zero_volts;
        block->was_suspect = suspect;
    }
    if (unconfirmed)
        return ++watch->passes < MOST_PASSES ? LAPSE_SUSPECTED : LAPSE_AGAIN_AND_AGAIN;
    *zero_is_usual = zero_is_suspect;
    return LAPSE_NONE;
}
