#include "gateway/lwdaq/instruments/lapses.h"

#include <assert.h>
#include <math.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/heads.h"

/* Power that has just dropped may well drop again, and in the same block. */
enum { USUAL_PASSES = 2, WARY_PASSES = 4, WARY_STEPS = 30 };
enum { SLEEPING_LEVEL_SAMPLES = 4, LEVEL_BYTES = 2 * SLEEPING_LEVEL_SAMPLES };
enum { MIN_DEAD_PIXELS = 150000, DEAD_ROWS_AT_AN_END = 2 };
#define NOISE_COUNTS 24.0
#define HUM_COUNTS 240.0 /* by which an open input may wander about the sleeping level */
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

static bool is_dead(const uint8_t *pixels, size_t count)
{
    return pixels[0] == 0 && memcmp(pixels, pixels + 1, count - 1) == 0;
}

bool readout_lapsed(const struct sensor *sensor, const uint8_t *pixels)
{
    size_t dead = 0, most_dead = 0, columns = sensor->columns;
    bool has_black_level = false;
    for (const uint8_t *row = pixels; row < pixels + sensor_bytes(sensor); row += columns) {
        dead = is_dead(row, columns) ? dead + columns : 0;
        most_dead = MAX(most_dead, dead);
        has_black_level = has_black_level || !memchr(row, 0, columns);
    }
    size_t end = DEAD_ROWS_AT_AN_END * columns;
    return has_black_level && (is_dead(pixels, end) || dead >= end || most_dead >= MIN_DEAD_PIXELS);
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
        if (job->kind != DO_RUN || job->address != JOB_ADC16 || watch->count == MAX_WATCHED_BLOCKS)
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

static enum lapse_verdict verdict_on(struct lapse_watch *watch, struct lapse_memory *memory)
{
    unsigned needed = memory->wary_steps ? WARY_PASSES : USUAL_PASSES;
    bool unconfirmed = false, zero_is_suspect = false;
    for (const struct watched_block *block = watch->blocks; block < watch->blocks + watch->count;
         block++) {
        bool usual = block->reads_zero_volts && memory->zero_is_usual;
        unconfirmed |= block->times_suspect && block->times_suspect < needed && !usual;
        zero_is_suspect |= block->times_suspect && block->reads_zero_volts;
    }
    if (unconfirmed)
        return ++watch->passes < 2 * needed - 1 ? LAPSE_SUSPECTED : LAPSE_AGAIN_AND_AGAIN;
    memory->zero_is_usual = zero_is_suspect;
    memory->wary_steps -= memory->wary_steps > 0;
    return LAPSE_NONE;
}

enum lapse_verdict lapse_watch_judge(struct lapse_watch *watch, const uint8_t *bytes,
                                     size_t *length, struct lapse_memory *memory)
{
    if (!watch->count)
        return LAPSE_NONE;
    *length -= LEVEL_BYTES;
    const uint8_t *look = bytes + *length;
    double level = take_block(&look, SLEEPING_LEVEL_SAMPLES).mean;
    watch->power_came_back = false;
    for (struct watched_block *block = watch->blocks; block < watch->blocks + watch->count;
         block++) {
        double last = (int16_t)get_be16(bytes + block->last_sample);
        bool suspect = is_suspect(watch, block, last, level);
        watch->power_came_back |=
            block->times_suspect && !suspect && fabs(last - level) > HUM_COUNTS;
        block->times_suspect = suspect ? (uint8_t)(block->times_suspect + 1) : 0;
    }
    if (watch->power_came_back)
        memory->wary_steps = WARY_STEPS;
    return verdict_on(watch, memory);
}

struct job_list lapse_watch_repeat(const struct lapse_watch *watch)
{
    struct job_list pause = {0}, repeat = watch->jobs;
    jobs_address(&pause, repeat.at.place.driver);
    jobs_timed(&pause, JOB_DELAY, watch->power_came_back ? POWER_UP_TIME : 0);
    for (size_t i = 0; i < repeat.count; i++)
        jobs_append(&pause, repeat.jobs[i]);
    repeat.jobs = pause.jobs;
    repeat.count = pause.count;
    repeat.capacity = pause.capacity;
    return repeat;
}
