#include "gateway/lwdaq/jobs/jobs.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "proto/bytes.h"

void jobs_free(struct job_list *list)
{
    free(list->jobs);
    *list = (struct job_list){0};
}

struct job_list jobs_copy(const struct job_list *list)
{
    struct job_list copy = *list;
    copy.jobs = memcpy(xcalloc(list->capacity, sizeof *list->jobs), list->jobs,
                       list->count * sizeof *list->jobs);
    return copy;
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

/* Returns true if the register was not known to hold the value. */
static bool note_written(struct job_list *list, uint8_t address, uint8_t value)
{
    uint16_t driver = list->at.place.driver;
    struct written *written =
        &list->written[list->written[0].known && list->written[0].driver != driver];
    uint64_t bit = UINT64_C(1) << address;
    bool news = !(written->known & bit) || written->values[address] != value;
    written->driver = driver;
    written->known |= bit;
    written->values[address] = value;
    return news;
}

static void latch(struct job_list *list, uint8_t address, unsigned value)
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
    append(list, (struct job){.kind = DO_READ, .address = address});
    list->result_length++;
}

static size_t find_awake(const struct job_list *list, struct place place)
{
    size_t i = 0;
    while (i < list->awake_count && !same_place(list->awake[i].place, place))
        i++;
    return i;
}

void jobs_address(struct job_list *list, uint16_t driver)
{
    if (list->clamp_off && driver != list->at.place.driver)
        jobs_clamp(list, true);
    list->at = (struct target){.place.driver = driver};
}

void jobs_select(struct job_list *list, struct target target, enum device_type type)
{
    jobs_address(list, target.place.driver);
    list->at = target;
    list->type = (uint8_t)type;
    jobs_write(list, REG_DEVICE_ADDRESS, 1, target.place.device);
    latch(list, REG_DEVICE_TYPE, type);
    /* Our own jobs ran last and left the repeat counter at 0, and a burst has no bytes to spare. */
    if (target.awake)
        note_written(list, REG_REPEAT, 0);
    /* Socket 0 is the driver's own supply monitor, which has no sleep. */
    if (target.place.device >> 4 && find_awake(list, target.place) == list->awake_count) {
        assert(list->awake_count < ARRAY_LEN(list->awake));
        list->awake[list->awake_count++] = target;
    }
}

void jobs_element(struct job_list *list, unsigned element)
{
    latch(list, REG_DEVICE_ELEMENT, element);
}

void jobs_clamp(struct job_list *list, bool on)
{
    latch(list, REG_CLAMP, on);
    list->clamp_off = !on;
}

static bool uses_delay(enum driver_job job)
{
    return job == JOB_FAST_TOGGLE || job == JOB_FLASH || job == JOB_TOGGLE || job >= JOB_ADC16;
}

static void start_job(struct job_list *list, enum driver_job job, uint32_t ticks, uint32_t count,
                      bool stamped)
{
    /* The repeat counter is 0 after every job. What is left in the delay timer is not known. */
    if (note_written(list, REG_REPEAT, 0) || count > 1)
        jobs_write(list, REG_REPEAT, 4, count - 1);
    if (ticks || uses_delay(job))
        jobs_write(list, REG_DELAY, 4, ticks);
    if (stamped)
        append(list, (struct job){.kind = DO_STAMP});
    struct job_setup setup = {(uint8_t)job, list->type, list->at.firmware, !list->clamp_off, ticks};
    append(list, (struct job){.kind = DO_RUN,
                              .address = (uint8_t)job,
                              .stored = job_stored_bytes(&setup) * count,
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
    jobs_write(list, REG_COMMAND, 2, word | held_bits(list->at.held));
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
    if (list->at.held.keeps_awake)
        jobs_wake(list);
    else if (held_bits(list->at.held))
        jobs_command(list, 0);
    else
        jobs_run(list, JOB_SLEEP);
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

void jobs_settle(struct job_list *list, struct target target)
{
    jobs_select(list, target, TYPE_NULL);
    if (target.held.sends_codes)
        jobs_wake(list);
    jobs_set_analog_outputs(list);
    jobs_sleep(list);
}

void jobs_leave_awake(struct job_list *list)
{
    list->lingering = list->at.place;
    forget_awake(list);
}

void jobs_begin_timed(struct job_list *list)
{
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

void jobs_seek(struct job_list *list, uint32_t address)
{
    jobs_write(list, REG_DATA_ADDRESS, 4, address);
}

void jobs_fetch(struct job_list *list, uint32_t address, uint32_t length)
{
    jobs_seek(list, address);
    append(list, (struct job){.kind = DO_FETCH, .value = length});
    list->result_length += length;
}

uint32_t jobs_stored(const struct job_list *list)
{
    uint32_t stored = 0;
    for (size_t i = 0; i < list->count; i++)
        stored += list->jobs[i].stored;
    return stored;
}

void jobs_finish(struct job_list *list)
{
    while (list->awake_count) {
        if (find_awake(list, list->at.place) == list->awake_count)
            jobs_select(list, list->awake[0], TYPE_NULL);
        jobs_sleep(list);
    }
    if (list->clamp_off)
        jobs_clamp(list, true);
}
