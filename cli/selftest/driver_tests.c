/* The tests of a driver itself. They touch no head. */
#include <string.h>

#include "cli/selftest/tests.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/heads.h"

bool target_verdict(const struct test_target *target, enum selftest_verdict verdict,
                    const char *assumption)
{
    if (!raw_failure(target->raw))
        report_verdict(target->report, verdict, assumption);
    return !raw_failure(target->raw);
}

bool target_uses_sensor(const struct test_target *target, const struct sensor *sensor)
{
    FOR_INSTRUMENTS (each, target->config)
        if (each->driver == target->driver && each->picture_columns == sensor->columns)
            return true;
    return sensor->type == TYPE_TC255;
}

/* How a driver's RAM pointer moves. The check that its bytes are fresh depends on this. */

enum { MARK_SIZE = 4, SEARCH = 1024 };

/* Writes bytes at the pointer that no earlier test has left in RAM. */
static void write_mark(struct raw_link *raw, uint8_t mark[MARK_SIZE])
{
    static uint32_t serial;
    put_be32(mark, ((uint32_t)clock_unix() + ++serial) * 0x9e3779b1u);
    for (size_t i = 0; i < MARK_SIZE; i++)
        raw_write(raw, REG_RAM_PORTAL, 1, mark[i]);
}

static void name_ram_check(const struct test_target *target, const char *refused)
{
    if (!target->driver->ram_check || raw_failure(target->raw))
        return;
    report_detail(target->report, "So the gateway will refuse %s of this driver.", refused);
    report_detail(
        target->report,
        "`ram_check = no` in [driver %s] lets it go on without proof that they are fresh.",
        target->driver->name);
}

bool test_ram_writes(const struct test_target *target)
{
    uint8_t mark[MARK_SIZE], found[MARK_SIZE] = {0};
    raw_write(target->raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    write_mark(target->raw, mark);
    raw_fetch(target->raw, TEST_RAM, found, MARK_SIZE);
    raw_run(target->raw);
    bool holds = memcmp(mark, found, MARK_SIZE) == 0;
    if (target_verdict(target, verdict_of(holds),
                       "A write to RAM stores at the pointer, and moves it"))
        report_detail(target->report, "We wrote %08X, and read %08X.", get_be32(mark),
                      get_be32(found));
    if (!holds)
        name_ram_check(target, "all readings");
    return holds;
}

/* In a smaller RAM, the second mark would land on the first. Both lie below a gateway's marker. */
void test_ram_size(const struct test_target *target)
{
    enum { HIGH = 0x7fe00, LOW = HIGH - 0x40000 };
    uint8_t mark[MARK_SIZE], other[MARK_SIZE], found[MARK_SIZE] = {0};
    raw_write(target->raw, REG_DATA_ADDRESS, 4, HIGH);
    write_mark(target->raw, mark);
    raw_write(target->raw, REG_DATA_ADDRESS, 4, LOW);
    write_mark(target->raw, other);
    raw_fetch(target->raw, HIGH, found, MARK_SIZE);
    raw_run(target->raw);
    if (target_verdict(target, verdict_of(memcmp(mark, found, MARK_SIZE) == 0),
                       "The driver has at least 512 kB of RAM"))
        report_detail(target->report,
                      "We wrote %08X at 0x%X and %08X at 0x%X. The first reads %08X.",
                      get_be32(mark), HIGH, get_be32(other), LOW, get_be32(found));
}

/* It only reads at address 0, since a gateway may keep something there. */
void test_pointer_after_reset(const struct test_target *target)
{
    struct raw_link *raw = target->raw;
    uint8_t mark[MARK_SIZE], found[MARK_SIZE] = {0}, first[MARK_SIZE] = {0};
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    write_mark(raw, mark);
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    raw_write(raw, REG_SOFTWARE_RESET, 1, 1);
    for (size_t i = 0; i < MARK_SIZE; i++)
        raw_read(raw, REG_RAM_PORTAL, &found[i]);
    raw_fetch(raw, 0, first, MARK_SIZE);
    raw_run(raw);
    if (target_verdict(target, verdict_of(memcmp(found, first, MARK_SIZE) == 0),
                       "A software reset sends the RAM pointer to 0"))
        report_detail(target->report,
                      "After it we read %08X. Address 0 holds %08X, and the pointer was at %08X.",
                      get_be32(found), get_be32(first), get_be32(mark));
}

void test_frame_size(const struct test_target *target, const struct sensor *sensor)
{
    struct raw_link *raw = target->raw;
    uint8_t mark[MARK_SIZE], around[2 * SEARCH] = {0};
    uint32_t expected = sensor_bytes(sensor);
    raw_select(raw, MONITOR_ZERO, sensor->type);
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    raw_start(raw, JOB_READ, 0, 1);
    raw_await(raw, SECOND);
    write_mark(raw, mark);
    raw_fetch(raw, TEST_RAM + expected - SEARCH, around, sizeof around);
    raw_run(raw);

    char assumption[80];
    const uint8_t *found = memmem(around, sizeof around, mark, MARK_SIZE);
    text_format(assumption, sizeof assumption, "The read job stores exactly one frame of a %s",
                sensor_names[sensor - sensors]);
    if (!target_verdict(target, verdict_of(found == around + SEARCH), assumption))
        return;
    if (found)
        report_detail(target->report, "It stored %td bytes. We expect %u.",
                      found - around + (ptrdiff_t)expected - SEARCH, expected);
    else
        report_detail(target->report, "It did not end within %d bytes of the %u that we expect.",
                      SEARCH, expected);
    if (found != around + SEARCH)
        name_ram_check(target, "such pictures");
}

/* What a driver's counters and its reset do, and whether a crate's drivers work side by side. */

#define LONG_DELAY SECOND

bool test_repeat_counter(const struct test_target *target)
{
    enum { FIRST_JOB = 10, ROOM = 24, PATTERN = 0xa5 };
    struct raw_link *raw = target->raw;
    uint8_t bytes[2 * ROOM] = {0};
    raw_select(raw, MONITOR_ZERO, TYPE_NULL);
    raw_write(raw, REG_CLAMP, 1, 1);
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    for (size_t i = 0; i < sizeof bytes; i++)
        raw_write(raw, REG_RAM_PORTAL, 1, PATTERN);
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    raw_start(raw, JOB_ADC16, 0, FIRST_JOB);
    raw_await(raw, MILLISECOND);
    raw_write(raw, REG_JOB, 1, JOB_ADC16);
    raw_await(raw, MILLISECOND);
    raw_fetch(raw, TEST_RAM, bytes, sizeof bytes);
    raw_write(raw, REG_REPEAT, 4, 0);
    raw_run(raw);

    unsigned stored = 0;
    for (size_t i = 0; i < ROOM; i++)
        stored += bytes[2 * i] != PATTERN || bytes[2 * i + 1] != PATTERN;
    if (target_verdict(target, verdict_of(stored == FIRST_JOB + 1),
                       "The repeat counter is 0 after a job"))
        report_detail(target->report,
                      "A job of %d samples, run again without loading the counter, stored %u in "
                      "all. We expect %d.",
                      FIRST_JOB, stored, FIRST_JOB + 1);
    return stored == FIRST_JOB + 1;
}

/* A busy computer or network can only lengthen a time, so only one that is too short counts. */
void test_delay_timer(const struct test_target *target)
{
    enum { SAMPLES = 100 };
    const nanos delay = 5 * MILLISECOND, expected = SAMPLES * delay;
    raw_select(target->raw, MONITOR_ZERO, TYPE_NULL);
    raw_write(target->raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    raw_start(target->raw, JOB_ADC16, (uint32_t)(delay / TICK_NS), SAMPLES);
    raw_await(target->raw, expected);
    nanos taken = raw_run(target->raw);
    if (target_verdict(target, verdict_of(taken > expected * 9 / 10),
                       "The delay applies to each repeat of a job"))
        report_detail(target->report,
                      "%d samples with a delay of %g ms took %.1f ms. We expect %g.", SAMPLES,
                      to_milliseconds(delay), to_milliseconds(taken), to_milliseconds(expected));
}

static bool has_device_power(struct raw_link *raw)
{
    const double min_volts = 2; /* about 7 V of the +15 V supply */
    raw_select(raw, MONITOR_FIRST_SUPPLY + 1, TYPE_NULL);
    return raw_volts(raw) > min_volts;
}

static void start_long_delay(struct raw_link *raw)
{
    raw_start(raw, JOB_DELAY, LONG_DELAY / TICK_NS, 1);
}

void test_software_reset(const struct test_target *target)
{
    static const char assumption[] = "A software reset ends a running job";
    struct raw_link *raw = target->raw;
    uint8_t before = 0, after = 0;
    bool had_power = has_device_power(raw);
    start_long_delay(raw);
    raw_read(raw, REG_JOB, &before);
    raw_write(raw, REG_SOFTWARE_RESET, 1, 1);
    raw_read(raw, REG_JOB, &after);
    nanos taken = raw_run(raw);
    raw_await(raw, LONG_DELAY);
    bool has_power = has_device_power(raw);

    bool in_time = before == JOB_DELAY && (after != JOB_NULL || taken < LONG_DELAY);
    if (!target_verdict(target, in_time ? verdict_of(after == JOB_NULL) : NOT_TESTABLE, assumption))
        return;
    report_detail(target->report,
                  "In a delay of 1 s, the job register read %u, and after the reset %u. We expect "
                  "%d and 0. That took %.1f ms.",
                  before, after, JOB_DELAY, to_milliseconds(taken));
    target_verdict(target, verdict_of(had_power == has_power),
                   "A software reset leaves device power as it is");
    report_detail(target->report, "It was %s before, and is %s now.", had_power ? "on" : "off",
                  has_power ? "on" : "off");
    if (!has_power)
        report_detail(target->report, "No head can answer until you switch it on.");
}

static const struct driver_config *other_driver(const struct driver_config *driver)
{
    const struct relay_config *relay = driver->relay;
    return relay->driver_count < 2 ? NULL : relay->drivers[relay->drivers[0] == driver];
}

void test_crate(const struct test_target *target)
{
    static const char assumption[] = "A crate's relay can serve one driver while another works";
    const struct driver_config *other = other_driver(target->driver);
    struct raw_link *raw = target->raw;
    if (!other) {
        if (target_verdict(target, NOT_TESTABLE, assumption))
            report_detail(target->report, "The file has no second driver on this relay.");
        return;
    }
    uint8_t id = 0, before = 0, after = 0;
    start_long_delay(raw);
    raw_read(raw, REG_JOB, &before);
    raw_address(raw, other);
    raw_read(raw, REG_HARDWARE_ID, &id);
    raw_address(raw, target->driver);
    raw_read(raw, REG_JOB, &after);
    nanos turning = raw_run(raw);
    raw_await(raw, LONG_DELAY);
    nanos whole = turning + raw_run(raw);

    bool holds = after == JOB_DELAY && whole > LONG_DELAY * 9 / 10;
    bool testable = before == JOB_DELAY && is_driver_id(id);
    if (target_verdict(target, testable ? verdict_of(holds) : NOT_TESTABLE, assumption))
        report_detail(target->report,
                      "In a delay of 1 s, driver %s gave its id, %u. Then the job register here "
                      "read %u (we expect %d), and the job ended after %.0f ms.",
                      other->name, id, after, JOB_DELAY, to_milliseconds(whole));
}

/* How long jobs take, compared with what the plans and the time limits assume. */

/* Timing one job and then 21, and taking the difference, leaves out the round trip. */
enum { FURTHER_JOBS = 20, ATTEMPTS = 3, MAX_TIMINGS = 8 + 3 * SENSOR_COUNT };

struct timing {
    char name[40];
    struct job_setup setup;
    uint32_t count; /* runs in one job */
    nanos expected, taken;
};

static nanos time_jobs(struct raw_link *raw, const struct timing *timing, unsigned jobs)
{
    raw_select(raw, MONITOR_ZERO, timing->setup.type);
    raw_write(raw, REG_CLAMP, 1, timing->setup.clamp);
    for (unsigned i = 0; i < jobs; i++) {
        raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
        raw_start(raw, timing->setup.job, timing->setup.delay, timing->count);
        raw_await(raw, 4 * timing->expected + MILLISECOND);
    }
    raw_write(raw, REG_CLAMP, 1, 1);
    return raw_run(raw);
}

/* A job cannot seem shorter than its requests take to arrive, which is `overhead`. */
static bool is_as_expected(const struct timing *timing, nanos overhead)
{
    nanos slack = timing->expected / 10 + 100 * MICROSECOND;
    return timing->taken >= timing->expected - slack &&
           timing->taken <= timing->expected + overhead + slack;
}

/* A busy computer or network can only lengthen a batch, so the shortest of each kind counts. */
static void measure_timing(struct raw_link *raw, struct timing *timing, nanos overhead)
{
    nanos one = NEVER, many = NEVER;
    for (int attempt = 0; attempt < ATTEMPTS; attempt++) {
        nanos one_now = time_jobs(raw, timing, 1);
        nanos many_now = time_jobs(raw, timing, 1 + FURTHER_JOBS);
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

static void add_timing(struct timings *timings, const char *name, const char *sensor,
                       struct job_setup setup, uint32_t count)
{
    struct timing *timing = &timings->items[timings->count++];
    setup.firmware = timings->firmware;
    *timing = (struct timing){.setup = setup, .count = count};
    timing->expected = job_time_ns(&setup) * count;
    text_format(timing->name, sizeof timing->name, "%s%s", name, sensor);
}

static void list_timings(const struct test_target *target, struct timings *timings)
{
    add_timing(timings, "100 commands", "", (struct job_setup){.job = JOB_COMMAND, .clamp = true},
               100);
    add_timing(timings, "delay of 5 ms", "",
               (struct job_setup){.job = JOB_DELAY, .clamp = true, .delay = 40000}, 1);
    add_timing(timings, "adc16, 200 samples", "",
               (struct job_setup){.job = JOB_ADC16, .clamp = true, .delay = 155}, 200);
    add_timing(timings, "adc16, 300 samples with the clamp off", "",
               (struct job_setup){.job = JOB_ADC16, .delay = 132}, 300);
    add_timing(timings, "adc8, 2000 samples", "", (struct job_setup){.job = JOB_ADC8, .delay = 12},
               2000);
    for (size_t i = 0; i < SENSOR_COUNT; i++) {
        struct job_setup setup = {.type = (uint8_t)sensors[i].type, .clamp = true};
        if (!target_uses_sensor(target, &sensors[i]))
            continue;
        setup.job = JOB_MOVE;
        add_timing(timings, "move, ", sensor_names[i], setup, 1);
        setup.job = JOB_ALT_MOVE;
        if (sensors[i].family == FAMILY_FRAME_TRANSFER)
            add_timing(timings, "alt_move, ", sensor_names[i], setup, 1);
        setup.job = JOB_READ;
        add_timing(timings, "read, ", sensor_names[i], setup, 1);
    }
}

void test_job_times(const struct test_target *target)
{
    struct timings timings = {.firmware = target->firmware};
    struct timing empty = {.setup = {.job = JOB_DELAY, .clamp = true}, .count = 1};
    measure_timing(target->raw, &empty, 0);
    nanos overhead = MAX(empty.taken, 0);
    bool all_hold = true;
    list_timings(target, &timings);
    for (struct timing *timing = timings.items; timing < timings.items + timings.count; timing++) {
        measure_timing(target->raw, timing, overhead);
        all_hold &= is_as_expected(timing, overhead);
    }
    if (!target_verdict(target, verdict_of(all_hold), "Jobs take the times that we assume"))
        return;
    report_detail(target->report, "The requests for one job take %.3f ms.",
                  to_milliseconds(overhead));
    report_detail(target->report, "%-40s %10s %10s", "job", "ms taken", "expected");
    for (struct timing *timing = timings.items; timing < timings.items + timings.count; timing++)
        report_detail(target->report, "%-40s %10.3f %10.3f%s", timing->name,
                      to_milliseconds(timing->taken), to_milliseconds(timing->expected),
                      is_as_expected(timing, overhead) ? "" : "  differs");
}
