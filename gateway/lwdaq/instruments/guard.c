#include "gateway/lwdaq/instruments/guard.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

/* Power that has just dropped may well drop again, and in the same block. */
enum { USUAL_PASSES = 2, STRICT_PASSES = 4, STRICT_STEPS = 30 };
#define NOISE_COUNTS 24.0
#define HUM_COUNTS 240.0 /* by which an open input may wander about the sleeping level */
#define NEAR_ZERO_COUNTS (0.5 / VOLTS_PER_COUNT)

#define BETWEEN_SAMPLES (20 * MILLISECOND)
/* A real monitor reads the 5 V as 4,900 counts. */
enum { FIVE_VOLT_BRANCH = MONITOR_FIRST_SUPPLY + 3, MAX_SAG_COUNTS = 1000 };

const char power_lost_cause[] = "the device lost power during the measurement; check device power";
static const char no_head_cause[] =
    "no device answers; check its cable, its branch and device power";
const char no_camera_cause[] =
    "no camera answers, or its loop time is zero; check its cable, its branch and device power";
static const char equal_references_cause[] =
    "the head's references read the same; check its cable, its branch and device power";

bool is_cause_of_silence(const char *cause)
{
    return cause == no_head_cause || cause == no_camera_cause || cause == equal_references_cause;
}

bool is_at_level(double counts, double level)
{
    return fabs(counts - level) <= NOISE_COUNTS;
}

bool is_near_zero(double counts)
{
    return fabs(counts) <= NEAR_ZERO_COUNTS;
}

void guard_free(struct guard *guard)
{
    jobs_free(&guard->repeat);
}

static void begin_step(struct guard *guard, struct step *step)
{
    const struct instrument_type *type = step->config->type;
    enum head_check head = type->head_check;
    guard_free(guard);
    *guard = (struct guard){
        .added = {.no_repeats = guard->added.no_repeats,
                  .head = step->device.place,
                  .probes_before = head == HEAD_CHECK_PROBE,
                  .probes_after = head == HEAD_CHECK_PROBE || head == HEAD_CHECK_PROBE_AFTER ||
                                  head == HEAD_CHECK_PROBE_BETWEEN,
                  .samples_sleeping_level = type->power_check == POWER_CHECK_REPEAT}};
    step->jobs.guard = &guard->added;
    step->head_checked = type->head_check != HEAD_CHECK_IN_STEP;
    step->power_checked = type->power_check != POWER_CHECK_IN_STEP;
}

static void refuse_unchecked_readings(struct step *step)
{
    for (size_t i = 0; i < step->config->channel_count; i++)
        if (step->readings[i].quality == QUALITY_GOOD)
            step_set_bad(step, i, QUALITY_NO_SIGNAL,
                         "its type did not check for a missing head and for lost power");
    if (step->fields)
        *step->fields = '\0';
}

enum step_status guard_run_step(struct guard *guard, struct step *step)
{
    struct job_list *jobs = &step->jobs;
    begin_step(guard, step);
    if (step->config->type->step(step) == STEP_FINISHED) {
        jobs_free(jobs);
        if (!step->head_checked || !step->power_checked)
            refuse_unchecked_readings(step);
        return STEP_FINISHED;
    }
    jobs_finish(jobs);
    guard->error = jobs->error;
    if (guard->error) {
        /* A harmless job takes their place, and guard_check then fails the step. */
        jobs_free(jobs);
        jobs_address(jobs, step->device.place.driver);
        jobs_read(jobs, REG_LOOP_TIMER);
    } else if (guard->added.block_count) {
        guard->repeat = jobs_after_pause(jobs, 0);
    }
    return STEP_SEND_JOBS;
}

const char *guard_dry_run(struct step *step)
{
    const struct instrument_type *type = step->config->type;
    if (!type->head_check)
        return "it does not say how it notices a missing head; set head_check";
    if (!type->power_check)
        return "it does not say how it notices lost power; set power_check";
    if (!type->on_driver &&
        (type->head_check == HEAD_CHECK_NO_HEAD || type->power_check == POWER_CHECK_NO_HEAD))
        return "it has a socket, so it must check its head and that head's power";
    struct guard guard = {.added.no_repeats = true};
    if (guard_run_step(&guard, step) == STEP_FINISHED || !step->jobs.count)
        return "its first step asks for no jobs";
    return guard.error;
}

/* Where the byte that was stored at `address` lies in the result. */
static const uint8_t *fetched(const struct guard_jobs *added, const uint8_t *bytes,
                              uint32_t address)
{
    return bytes + added->register_bytes + (address - added->fetch_address);
}

static bool is_suspect(const struct guard *guard, const struct guarded_block *block, double last,
                       double level)
{
    if (!guard->repeat.at.held.keeps_awake)
        return is_at_level(last, level);
    /* This head rests awake, so the level is that of its 0 V reference instead. */
    return block->reads_zero_volts ? !is_at_level(last, level) : is_near_zero(last);
}

/* Counts the passes in which each block has ended at the sleeping level. Returns whether one that
 * did so before has left it, which shows a dropout. */
static bool count_suspects(struct guard *guard, const uint8_t *bytes)
{
    const struct guard_jobs *added = &guard->added;
    const uint8_t *asleep = fetched(added, bytes, added->stored - 2 * SLEEPING_LEVEL_SAMPLES);
    double level = take_block(&asleep, SLEEPING_LEVEL_SAMPLES).mean;
    bool power_came_back = false;
    for (size_t i = 0; i < added->block_count; i++) {
        const struct guarded_block *block = &added->blocks[i];
        if (block->last_sample < added->fetch_address)
            continue;
        double last = (int16_t)get_be16(fetched(added, bytes, block->last_sample));
        bool suspect = is_suspect(guard, block, last, level);
        power_came_back |= guard->times_suspect[i] && !suspect && fabs(last - level) > HUM_COUNTS;
        guard->times_suspect[i] = suspect ? (uint8_t)(guard->times_suspect[i] + 1) : 0;
    }
    return power_came_back;
}

static enum guard_result check_power(struct guard *guard, struct guard_memory *memory,
                                     struct step *step, const uint8_t *bytes)
{
    bool power_came_back = count_suspects(guard, bytes);
    if (power_came_back)
        memory->strict_steps = STRICT_STEPS;
    unsigned needed = memory->strict_steps ? STRICT_PASSES : USUAL_PASSES;
    bool unconfirmed = false, zero_is_suspect = false;
    for (size_t i = 0; i < guard->added.block_count; i++) {
        unsigned times = guard->times_suspect[i];
        bool reads_zero_volts = guard->added.blocks[i].reads_zero_volts;
        unconfirmed |= times && times < needed && !(reads_zero_volts && memory->zero_is_usual);
        zero_is_suspect |= times && reads_zero_volts;
    }
    if (!unconfirmed) {
        memory->zero_is_usual = zero_is_suspect;
        memory->strict_steps -= memory->strict_steps > 0;
        return GUARD_PASSED;
    }
    if (++guard->passes >= 2 * needed - 1)
        return GUARD_POWER_LOST;
    step->jobs = jobs_after_pause(&guard->repeat, power_came_back ? POWER_UP_TIME : 0);
    return GUARD_REPEAT;
}

/* A loop count of zero will do: an A2053 gives it. */
static bool probe_found_head(const struct guard_jobs *added, const struct guard_probe *probe,
                             const uint8_t *bytes)
{
    if (!probe->by_references)
        return bytes[probe->at] < LOOP_NO_DEVICE;
    const uint8_t *samples = fetched(added, bytes, probe->at);
    struct sample_block five = take_block(&samples, PROBE_SAMPLES);
    struct sample_block zero = take_block(&samples, PROBE_SAMPLES);
    return references_have_span(&zero, &five);
}

static bool head_was_there(const struct guard_jobs *added, struct guard_memory *memory,
                           enum head_check check, const uint8_t *bytes)
{
    bool was_absent = memory->was_absent && check == HEAD_CHECK_PROBE_BETWEEN;
    memory->was_absent = false;
    for (size_t i = 0; i < added->probe_count; i++)
        memory->was_absent |= !probe_found_head(added, &added->probes[i], bytes);
    return !was_absent && !memory->was_absent;
}

/* Closes the gaps that the guard's bytes leave. Returns the new length. */
static size_t keep_wanted_bytes(const struct guard_jobs *added, uint8_t *bytes)
{
    size_t length = 0;
    for (uint32_t at = 0; at < added->register_bytes; at++) {
        bool is_probe = false;
        for (size_t i = 0; i < added->probe_count; i++)
            is_probe |= !added->probes[i].by_references && added->probes[i].at == at;
        if (!is_probe)
            bytes[length++] = bytes[at];
    }
    memmove(bytes + length, fetched(added, bytes, added->own_start + added->wanted_from),
            added->wanted_length);
    return length + added->wanted_length;
}

enum guard_result guard_check(struct guard *guard, struct guard_memory *memory, struct step *step,
                              uint8_t *bytes, size_t *length)
{
    const struct guard_jobs *added = &guard->added;
    if (guard->error) {
        step_fail(step, QUALITY_NO_SIGNAL, guard->error);
        return GUARD_FAILED;
    }
    enum guard_result result =
        added->block_count ? check_power(guard, memory, step, bytes) : GUARD_PASSED;
    if (result != GUARD_PASSED)
        return result;
    if (!head_was_there(added, memory, step->config->type->head_check, bytes)) {
        step_fail(step, QUALITY_NO_DEVICE, no_head_cause);
        return GUARD_FAILED;
    }
    if (added->probe_count || added->wanted_length)
        *length = keep_wanted_bytes(added, bytes);
    return GUARD_PASSED;
}

static struct assessment check_references(const struct sample_block *first,
                                          const struct sample_block *other,
                                          const struct sample_block *again)
{
    double allowed_drift =
        0.02 * fabs(other->mean - first->mean) + 3 * fmin(first->deviation, other->deviation);
    if (first->railed || other->railed || again->railed)
        return (struct assessment){QUALITY_OUT_OF_RANGE,
                                   "the head's references are at the end of the converter's range"};
    if (!references_have_span(first, other))
        return (struct assessment){QUALITY_NO_DEVICE, equal_references_cause};
    if (fabs(again->mean - first->mean) > allowed_drift ||
        fmax(first->deviation, other->deviation) > allowed_drift)
        return (struct assessment){
            QUALITY_NO_DEVICE, "the head's references moved during the reading; check its cable"};
    return (struct assessment){QUALITY_GOOD, NULL};
}

bool references_are_good(struct step *step, const struct sample_block *first,
                         const struct sample_block *other, const struct sample_block *again)
{
    struct assessment result = check_references(first, other, again);
    step->head_checked = true;
    if (result.cause)
        step_fail(step, result.quality, result.cause);
    return !result.cause;
}

void jobs_set_outputs(struct job_list *jobs, struct job_target target)
{
    const struct io_head *head = &io_heads[target.held.head];
    struct sampling few = {.count = RECHECK_SAMPLES};
    jobs_select(jobs, target, TYPE_NULL);
    jobs_seek(jobs, 0);
    jobs_block(jobs, head->five_volts, WAKING_TIME, few);
    jobs_block(jobs, head->zero_volts, SETTLING_TIME, few);
    jobs_set_analog_outputs(jobs);
    jobs_block(jobs, head->five_volts, target.held.sends_codes ? WAKING_TIME : SETTLING_TIME, few);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
}

bool outputs_reached_head(const uint8_t *bytes)
{
    struct sample_block five = take_block(&bytes, RECHECK_SAMPLES);
    struct sample_block zero = take_block(&bytes, RECHECK_SAMPLES);
    struct sample_block again = take_block(&bytes, RECHECK_SAMPLES);
    return !check_references(&five, &zero, &again).cause;
}

static nanos sampled_time(nanos time)
{
    return MAX(time, MIN_SUPPLY_WATCH) - SETTLING_TIME;
}

uint32_t supply_samples(nanos time)
{
    return (uint32_t)((sampled_time(time) + BETWEEN_SAMPLES - 1) / BETWEEN_SAMPLES);
}

void jobs_watch_supply(struct job_list *jobs, nanos time)
{
    struct job_target device = jobs->at,
                      monitor = {.place = {device.place.driver, FIVE_VOLT_BRANCH}};
    enum device_type type = jobs->type;
    uint32_t count = supply_samples(time);
    jobs_select(jobs, monitor, TYPE_NULL);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_sample(jobs, (struct sampling){.count = count, .period = sampled_time(time) / count});
    jobs_select(jobs, device, type);
}

bool supply_is_same(struct step *step, int sample, int other)
{
    step->power_checked = true;
    return abs(sample - other) <= MAX_SAG_COUNTS;
}

bool supply_held(struct step *step, const struct sample_block *samples)
{
    for (uint32_t i = 1; i < samples->count; i++)
        if (!supply_is_same(step, block_sample(samples, i), block_sample(samples, 0)))
            return false;
    return true;
}

bool burst_looks_asleep(struct step *step, const struct sample_block *burst)
{
    step->power_checked = true;
    return is_near_zero(burst->mean) && is_at_level(burst->deviation, 0);
}
