/* How long jobs take, beside what the plans and the time limits assume. */
#include "cli/selftest/subject.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/heads.h"

/* Timing one job and then 21, and taking the difference, leaves out the round trip. */
enum { FURTHER_JOBS = 20, ATTEMPTS = 3, MAX_TIMINGS = 8 + 3 * SENSOR_COUNT };

struct timing {
    char name[40];
    struct job_setup setup;
    uint32_t count; /* runs in one job */
    nanos expected, taken;
};

static nanos time_jobs(struct console *console, const struct timing *timing, unsigned jobs)
{
    console_select(console, MONITOR_ZERO, timing->setup.type);
    console_write(console, REG_CLAMP, 1, timing->setup.clamp);
    for (unsigned i = 0; i < jobs; i++) {
        console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
        console_start(console, timing->setup.job, timing->setup.delay, timing->count);
        console_await(console, 4 * timing->expected + MILLISECOND);
    }
    console_write(console, REG_CLAMP, 1, 1);
    return console_run(console);
}

/* A job cannot seem shorter than its requests take to arrive, which is `overhead`. */
static bool is_as_expected(const struct timing *timing, nanos overhead)
{
    nanos slack = timing->expected / 10 + 100 * MICROSECOND;
    return timing->taken >= timing->expected - slack &&
           timing->taken <= timing->expected + overhead + slack;
}

/* A busy computer or network can only lengthen a batch, so the shortest of each kind counts. */
static void measure(struct console *console, struct timing *timing, nanos overhead)
{
    nanos one = NEVER, many = NEVER;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        nanos one_now = time_jobs(console, timing, 1);
        nanos many_now = time_jobs(console, timing, 1 + FURTHER_JOBS);
        one = MIN(one, one_now);
        many = MIN(many, many_now);
        timing->taken = (many - one) / FURTHER_JOBS;
        if (is_as_expected(timing, overhead))
            break;
    }
}

struct timings {
    struct timing items[MAX_TIMINGS];
    size_t count;
    uint8_t firmware;
};

static void add(struct timings *timings, const char *name, const char *sensor,
                struct job_setup setup, uint32_t count)
{
    struct timing *timing = &timings->items[timings->count++];
    setup.firmware = timings->firmware;
    *timing = (struct timing){.setup = setup, .count = count};
    timing->expected = job_time_ns(&setup) * count;
    text_format(timing->name, sizeof timing->name, "%s%s", name, sensor);
}

static void list_timings(const struct subject *subject, struct timings *timings)
{
    add(timings, "100 commands", "", (struct job_setup){.job = JOB_COMMAND, .clamp = true}, 100);
    add(timings, "delay of 5 ms", "",
        (struct job_setup){.job = JOB_DELAY, .clamp = true, .delay = 40000}, 1);
    add(timings, "adc16, 200 samples", "",
        (struct job_setup){.job = JOB_ADC16, .clamp = true, .delay = 155}, 200);
    add(timings, "adc16, 300 samples with the clamp off", "",
        (struct job_setup){.job = JOB_ADC16, .delay = 132}, 300);
    add(timings, "adc8, 2000 samples", "", (struct job_setup){.job = JOB_ADC8, .delay = 12}, 2000);
    for (size_t i = 0; i < SENSOR_COUNT; i++) {
        struct job_setup setup = {.type = (uint8_t)sensors[i].type, .clamp = true};
        if (!subject_uses_sensor(subject, &sensors[i]))
            continue;
        setup.job = JOB_MOVE;
        add(timings, "move, ", sensor_names[i], setup, 1);
        setup.job = JOB_ALT_MOVE;
        if (sensors[i].family == FAMILY_FRAME_TRANSFER)
            add(timings, "alt_move, ", sensor_names[i], setup, 1);
        setup.job = JOB_READ;
        add(timings, "read, ", sensor_names[i], setup, 1);
    }
}

void test_job_times(const struct subject *subject)
{
    struct timings timings = {.firmware = subject->firmware};
    struct timing empty = {.setup = {.job = JOB_DELAY, .clamp = true}, .count = 1};
    measure(subject->console, &empty, 0);
    nanos overhead = MAX(empty.taken, 0);
    bool all_hold = true;
    list_timings(subject, &timings);
    for (struct timing *timing = timings.items; timing < timings.items + timings.count; timing++) {
        measure(subject->console, timing, overhead);
        all_hold &= is_as_expected(timing, overhead);
    }
    if (!subject_judge(subject, verdict_of(all_hold), "Jobs take the times that we assume"))
        return;
    report_detail(subject->report, "The requests for one job take %.3f ms.",
                  to_milliseconds(overhead));
    report_detail(subject->report, "%-40s %10s %10s", "job", "ms taken", "expected");
    for (struct timing *timing = timings.items; timing < timings.items + timings.count; timing++)
        report_detail(subject->report, "%-40s %10.3f %10.3f%s", timing->name,
                      to_milliseconds(timing->taken), to_milliseconds(timing->expected),
                      is_as_expected(timing, overhead) ? "" : "  differs");
}
