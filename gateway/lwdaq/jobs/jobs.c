#include "gateway/lwdaq/jobs/jobs.h"

#include <stdlib.h>

#include "proto/bytes.h"

#define PROBE_SETTLING (100 * MICROSECOND)

static const char no_selection[] = "it does not select its head; begin with jobs_select";

void jobs_free(struct job_list *list)
{
    free(list->jobs);
    *list = (struct job_list){0};
}

void jobs_append(struct job_list *list, struct job job)
{
    if (list->count == list->capacity) {
        list->capacity = MAX(list->capacity * 2, 64);
        list->jobs = xrealloc(list->jobs, list->capacity, sizeof job);
    }
    list->jobs[list->count++] = job;
}

static void append(struct job_list *list, struct job job)
{
    job.driver = (uint8_t)list->at.place.driver;
    jobs_append(list, job);
}

static void refuse_if(struct job_list *list, bool wrong, const char *error)
{
    if (wrong && !list->error)
        list->error = error;
}

static bool adds_jobs(const struct guard_jobs *guard)
{
    return guard->probes_before || guard->probes_after || guard->samples_sleeping_level;
}

/* The guard, if it adds jobs and the job in hand is not one of those. */
static struct guard_jobs *active_guard(const struct job_list *list)
{
    struct guard_jobs *guard = list->guard;
    return guard && adds_jobs(guard) && !guard->adding ? guard : NULL;
}

/* Likewise, and only while its head is selected. */
static struct guard_jobs *guard_of_head(const struct job_list *list)
{
    struct guard_jobs *guard = active_guard(list);
    return guard && same_location(list->at.place, guard->head) ? guard : NULL;
}

/* An input-output head is probed by its two references, since the loop job would clear its outputs
 * and leave its amplifiers without a source. Any other device is probed by its loop count. */
static void add_probe(struct job_list *list)
{
    struct guard_jobs *guard = list->guard;
    bool by_references = list->at.held.head;
    guard->probes[guard->probe_count++] = (struct guard_probe){
        by_references, by_references ? guard->stored : (uint32_t)list->result_length};
    if (!by_references) {
        jobs_loop(list);
        return;
    }
    const struct io_head *head = &io_heads[list->at.held.head];
    struct sampling few = {.count = PROBE_SAMPLES, .exact = list->clamp_off};
    jobs_block(list, head->five_volts, PROBE_SETTLING, few);
    jobs_block(list, head->zero_volts, PROBE_SETTLING, few);
}

/* Comes before the first job that the head hears, whose command word is `word`.
 *
 * A word that selects no input upsets an A2057 as it wakes, and the loop job sends such a word. So
 * a device that may be one is woken by the instrument's word, and sleeps again after the probe. */
static void probe_before(struct job_list *list, unsigned word)
{
    struct guard_jobs *guard = guard_of_head(list);
    if (!guard || guard->stage != GUARD_BEFORE)
        return;
    guard->stage = GUARD_BETWEEN;
    if (!guard->probes_before)
        return;
    guard->adding = true;
    if (list->at.held.head)
        jobs_wake(list);
    else
        jobs_command(list, WORD_WAKE | word);
    jobs_timed(list, JOB_DELAY, SETTLING_TIME);
    add_probe(list);
    if (!list->at.held.head)
        jobs_command(list, 0);
    guard->adding = false;
}

/* Comes before the head is put to sleep, or left awake. */
static void probe_after(struct job_list *list, bool stays_awake)
{
    probe_before(list, 0);
    struct guard_jobs *guard = guard_of_head(list);
    if (!guard || !guard->probes_after || guard->stage == GUARD_AFTER)
        return;
    unsigned word = guard->word;
    guard->stage = GUARD_AFTER;
    guard->adding = true;
    add_probe(list);
    if (stays_awake && !list->at.held.head) /* the loop job has replaced its word */
        jobs_command(list, word);
    guard->adding = false;
}

static void note_block(struct job_list *list)
{
    struct guard_jobs *guard = list->guard;
    struct held_outputs held = list->at.held;
    unsigned zero_volts = WORD_WAKE | io_heads[held.head].zero_volts | held_bits(held);
    refuse_if(list, guard->block_count == MAX_GUARDED_BLOCKS,
              "it asks for too many blocks of samples in one step");
    if (guard->block_count < MAX_GUARDED_BLOCKS)
        guard->blocks[guard->block_count++] =
            (struct guarded_block){guard->stored - 2, held.head && guard->word == zero_volts};
}

/* Comes before each job that stores `bytes` in RAM. */
static void note_store(struct job_list *list, enum driver_job job, uint32_t bytes)
{
    struct guard_jobs *guard = list->guard;
    bool from_head = same_location(list->at.place, guard->head);
    if (!guard->sought)
        jobs_write(list, REG_DATA_ADDRESS, 4, 0);
    guard->sought = true;
    if (!guard->adding) {
        refuse_if(list, !guard->selected && !list->at.place.device, no_selection);
        refuse_if(list, guard->stage == GUARD_AFTER || (from_head && !guard->awake),
                  "it samples a head that it has not woken, or has put to sleep");
        refuse_if(list, guard->own_stored && guard->own_start + guard->own_stored != guard->stored,
                  "it stores bytes before it wakes its head");
        refuse_if(list, guard->samples_sleeping_level && job != JOB_ADC16,
                  "POWER_CHECK_REPEAT can check only 16-bit samples");
        guard->own_start = guard->stored - guard->own_stored;
        guard->own_stored += bytes;
    }
    guard->stored += bytes;
    if (guard->samples_sleeping_level && from_head)
        note_block(list);
}

static void refuse_if_repeated(struct job_list *list)
{
    refuse_if(list, list->guard && list->guard->samples_sleeping_level,
              "POWER_CHECK_REPEAT cannot check a step that is timed, stamped or leaves its head "
              "awake");
}

/* Returns true if the register was not known to hold the value. */
static bool note_written(struct job_list *list, uint8_t address, uint8_t value)
{
    uint16_t driver = list->at.place.driver;
    struct written_registers *written =
        &list->written[list->written[0].known && list->written[0].driver != driver];
    uint64_t bit = UINT64_C(1) << address;
    bool changed = !(written->known & bit) || written->values[address] != value;
    written->driver = driver;
    written->known |= bit;
    written->values[address] = value;
    return changed;
}

static void write_if_changed(struct job_list *list, uint8_t address, unsigned value)
{
    if (note_written(list, address, (uint8_t)value))
        jobs_write(list, address, 1, value);
}

void jobs_write(struct job_list *list, uint8_t address, uint8_t width, uint32_t value)
{
    append(list,
           (struct job){.kind = DO_WRITE, .address = address, .width = width, .value = value});
}

void jobs_read(struct job_list *list, uint8_t address)
{
    refuse_if(list, active_guard(list) && list->guard->wanted_length,
              "it reads a register after a fetch; read it before");
    append(list, (struct job){.kind = DO_READ, .address = address});
    list->result_length++;
}

static size_t find_awake(const struct job_list *list, struct device_location place)
{
    size_t i = 0;
    while (i < list->awake_count && !same_location(list->awake[i].place, place))
        i++;
    return i;
}

void jobs_address(struct job_list *list, uint16_t driver)
{
    if (list->clamp_off && driver != list->at.place.driver)
        jobs_clamp(list, true);
    list->at = (struct job_target){.place.driver = driver};
}

void jobs_select(struct job_list *list, struct job_target target, enum device_type type)
{
    jobs_address(list, target.place.driver);
    list->at = target;
    list->type = (uint8_t)type;
    jobs_write(list, REG_DEVICE_ADDRESS, 1, target.place.device);
    write_if_changed(list, REG_DEVICE_TYPE, type);
    /* Our own jobs ran last and left the repeat counter at 0, and a burst has no bytes to spare. */
    if (target.awake)
        note_written(list, REG_REPEAT, 0);
    /* Socket 0 is the driver's own supply monitor, which has no sleep. */
    if (target.place.device >> 4 == 0)
        return;
    if (active_guard(list)) {
        refuse_if(list, !guard_of_head(list), "its guard can check only the instrument's own head");
        list->guard->selected = true;
    }
    if (find_awake(list, target.place) < list->awake_count)
        return;
    refuse_if(list, list->awake_count == ARRAY_LEN(list->awake),
              "it keeps more than two devices awake");
    if (list->awake_count < ARRAY_LEN(list->awake))
        list->awake[list->awake_count++] = target;
}

void jobs_element(struct job_list *list, unsigned element)
{
    write_if_changed(list, REG_DEVICE_ELEMENT, element);
}

void jobs_clamp(struct job_list *list, bool on)
{
    write_if_changed(list, REG_CLAMP, on);
    list->clamp_off = !on;
}

static bool uses_delay(enum driver_job job)
{
    return job == JOB_FAST_TOGGLE || job == JOB_FLASH || job == JOB_TOGGLE || job >= JOB_ADC16;
}

static void start_job(struct job_list *list, enum driver_job job, uint32_t ticks, uint32_t count,
                      bool stamped)
{
    if (job != JOB_DELAY)
        probe_before(list, 0);
    struct job_setup setup = {(uint8_t)job, list->type, list->at.firmware, !list->clamp_off, ticks};
    uint32_t stored = job_stored_bytes(&setup) * count;
    if (stored && list->guard && adds_jobs(list->guard))
        note_store(list, job, stored);
    if (guard_of_head(list) && (job == JOB_WAKE || job == JOB_SLEEP))
        list->guard->awake = job == JOB_WAKE;
    /* The repeat counter is 0 after every job. What is left in the delay timer is not known. */
    if (note_written(list, REG_REPEAT, 0) || count > 1)
        jobs_write(list, REG_REPEAT, 4, count - 1);
    if (ticks || uses_delay(job))
        jobs_write(list, REG_DELAY, 4, ticks);
    if (stamped) {
        refuse_if_repeated(list);
        append(list, (struct job){.kind = DO_STAMP});
    }
    append(list, (struct job){.kind = DO_RUN,
                              .address = (uint8_t)job,
                              .stored = stored,
                              .expected = job_time_ns(&setup) * count,
                              .open_ended = job == JOB_READ && list->type == TYPE_DATA});
}

void jobs_repeat(struct job_list *list, enum driver_job job, uint32_t ticks, uint32_t count)
{
    start_job(list, job, ticks, count, false);
}

void jobs_run(struct job_list *list, enum driver_job job)
{
    jobs_repeat(list, job, 0, 1);
}

void jobs_timed(struct job_list *list, enum driver_job job, nanos time)
{
    for (; time > 0; time -= SECOND)
        jobs_repeat(list, job, (uint32_t)((MIN(time, SECOND) + TICK_NS / 2) / TICK_NS), 1);
}

void jobs_command(struct job_list *list, unsigned word)
{
    probe_before(list, word);
    if (guard_of_head(list))
        list->guard->awake = word & WORD_WAKE;
    word |= held_bits(list->at.held);
    if (list->guard)
        list->guard->word = (uint16_t)word;
    jobs_write(list, REG_COMMAND, 2, word);
    jobs_run(list, JOB_COMMAND);
}

void jobs_wake(struct job_list *list)
{
    if (list->at.held.head)
        jobs_command(list, WORD_WAKE | io_heads[list->at.held.head].zero_volts);
    else
        jobs_run(list, JOB_WAKE);
}

static void forget_awake(struct job_list *list)
{
    size_t place = find_awake(list, list->at.place);
    if (place < list->awake_count)
        list->awake[place] = list->awake[--list->awake_count];
}

void jobs_sleep(struct job_list *list)
{
    probe_after(list, false);
    if (list->at.held.keeps_awake)
        jobs_wake(list);
    else if (held_bits(list->at.held))
        jobs_command(list, 0);
    else
        jobs_run(list, JOB_SLEEP);
    if (guard_of_head(list))
        list->guard->awake = false;
    forget_awake(list);
}

void jobs_set_analog_outputs(struct job_list *list)
{
    for (unsigned dac = 0; dac < DAC_COUNT && list->at.held.sends_codes; dac++) {
        uint16_t words[DAC_WORDS];
        a2057_dac_words(dac, list->at.held.codes[dac], words);
        for (size_t i = 0; i < DAC_WORDS; i++)
            jobs_command(list, words[i]);
    }
}

void jobs_restore_device(struct job_list *list, struct job_target target)
{
    jobs_select(list, target, TYPE_NULL);
    if (target.held.sends_codes)
        jobs_wake(list);
    jobs_set_analog_outputs(list);
    jobs_sleep(list);
}

void jobs_leave_awake(struct job_list *list)
{
    refuse_if_repeated(list);
    probe_after(list, true);
    list->left_awake = list->at.place;
    forget_awake(list);
}

void jobs_begin_timed(struct job_list *list)
{
    refuse_if_repeated(list);
    probe_before(list, 0);
    if (!list->timed)
        append(list, (struct job){.kind = DO_BEGIN_TIMED});
    list->timed = true;
}

void jobs_end_timed(struct job_list *list)
{
    if (list->timed)
        append(list, (struct job){.kind = DO_END_TIMED});
    list->timed = false;
}

void jobs_loop(struct job_list *list)
{
    jobs_run(list, JOB_LOOP);
    jobs_read(list, REG_LOOP_TIMER);
}

nanos sampling_period(nanos wanted)
{
    return MAX((wanted + TICK_NS / 2) / TICK_NS * TICK_NS, ADC16_CONVERSION_NS);
}

void jobs_sample(struct job_list *list, struct sampling sampling)
{
    bool exact = sampling.exact && list->at.firmware >= FIRMWARE_WITH_EXACT_ADC16;
    nanos overhead = exact ? 3 * TICK_NS : ADC16_CONVERSION_NS;
    jobs_clamp(list, !exact);
    start_job(list, JOB_ADC16, (uint32_t)((sampling_period(sampling.period) - overhead) / TICK_NS),
              sampling.count, sampling.stamped);
    list->jobs[list->count - 1].unbroken = sampling.unbroken;
}

void jobs_block(struct job_list *list, unsigned word, nanos settling, struct sampling sampling)
{
    jobs_command(list, word | WORD_WAKE);
    jobs_timed(list, JOB_DELAY, settling);
    jobs_sample(list, sampling);
}

void jobs_seek(struct job_list *list, uint32_t address)
{
    struct guard_jobs *guard = active_guard(list);
    if (guard) {
        refuse_if(list, address != guard->own_stored,
                  "its guard needs its bytes stored one after another, from address 0");
        address = guard->stored;
        guard->sought = true;
    }
    jobs_write(list, REG_DATA_ADDRESS, 4, address);
}

void jobs_fetch(struct job_list *list, uint32_t address, uint32_t length)
{
    struct guard_jobs *guard = active_guard(list);
    refuse_if(list, list->guard && length && !jobs_stored(list),
              "it fetches before it has stored anything; sample first");
    if (!guard) {
        jobs_seek(list, address);
        append(list, (struct job){.kind = DO_FETCH, .value = length});
        list->result_length += length;
        return;
    }
    if (!guard->wanted_length)
        guard->wanted_from = address;
    refuse_if(list, address != guard->wanted_from + guard->wanted_length,
              "its guard needs each fetch to begin where the last one ended");
    refuse_if(list, (uint64_t)address + length > guard->own_stored,
              "it fetches bytes that it has not stored; sample first, and fetch no more than that");
    guard->wanted_length += length;
}

uint32_t jobs_stored(const struct job_list *list)
{
    if (active_guard(list))
        return list->guard->own_stored;
    uint32_t stored = 0;
    for (size_t i = 0; i < list->count; i++)
        stored += list->jobs[i].stored;
    return stored;
}

static void restore_clamp(struct job_list *list)
{
    if (list->clamp_off)
        jobs_clamp(list, true);
}

/* The head is at rest by now. */
static void finish_guard(struct job_list *list, struct guard_jobs *guard)
{
    refuse_if(list, !guard->selected, no_selection);
    refuse_if(list, guard->own_stored && !guard->wanted_length,
              "it does not fetch its samples; add jobs_fetch");
    refuse_if(list, guard->block_count && !same_location(list->at.place, guard->head),
              "it does not end with its head selected");
    if (guard->no_repeats)
        guard->block_count = 0;
    if (guard->block_count) {
        restore_clamp(list);
        jobs_timed(list, JOB_DELAY, SETTLING_TIME);
        jobs_seek(list, guard->stored);
        jobs_sample(list, (struct sampling){.count = SLEEPING_LEVEL_SAMPLES});
        guard->stored += 2 * SLEEPING_LEVEL_SAMPLES;
    }
    guard->register_bytes = (uint32_t)list->result_length;
    guard->fetch_address = guard->own_start ? 0 : guard->wanted_from;
    if (guard->stored)
        jobs_fetch(list, guard->fetch_address, guard->stored - guard->fetch_address);
}

void jobs_finish(struct job_list *list)
{
    while (list->awake_count) {
        if (find_awake(list, list->at.place) == list->awake_count)
            jobs_select(list, list->awake[0], TYPE_NULL);
        jobs_sleep(list);
    }
    struct guard_jobs *guard = active_guard(list);
    list->guard = NULL;
    if (guard)
        finish_guard(list, guard);
    restore_clamp(list);
}

struct job_list jobs_after_pause(const struct job_list *list, nanos pause)
{
    struct job_list again = {
        .at = list->at, .result_length = list->result_length, .left_awake = list->left_awake};
    jobs_timed(&again, JOB_DELAY, pause);
    for (size_t i = 0; i < list->count; i++)
        jobs_append(&again, list->jobs[i]);
    return again;
}
