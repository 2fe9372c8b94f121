/* What a driver's counters and its reset do, and whether a crate's drivers work side by side. */
#include "cli/selftest/subject.h"
#include "proto/bytes.h"
#include "proto/heads.h"

#define LONG_DELAY SECOND

bool test_repeat_counter(const struct subject *subject)
{
    enum { FIRST_JOB = 10, ROOM = 24, PATTERN = 0xa5 };
    struct console *console = subject->console;
    uint8_t bytes[2 * ROOM] = {0};
    console_select(console, MONITOR_ZERO, TYPE_NULL);
    console_write(console, REG_CLAMP, 1, 1);
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    for (size_t i = 0; i < sizeof bytes; i++)
        console_write(console, REG_RAM_PORTAL, 1, PATTERN);
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    console_start(console, JOB_ADC16, 0, FIRST_JOB);
    console_await(console, MILLISECOND);
    console_write(console, REG_JOB, 1, JOB_ADC16);
    console_await(console, MILLISECOND);
    console_fetch(console, CONSOLE_RAM, bytes, sizeof bytes);
    console_write(console, REG_REPEAT, 4, 0);
    console_run(console);

    unsigned stored = 0;
    for (size_t i = 0; i < ROOM; i++)
        stored += bytes[2 * i] != PATTERN || bytes[2 * i + 1] != PATTERN;
    if (subject_judge(subject, verdict_of(stored == FIRST_JOB + 1),
                      "The repeat counter is 0 after a job"))
        report_detail(subject->report,
                      "A job of %d samples, run again without loading the counter, stored %u in "
                      "all. We expect %d.",
                      FIRST_JOB, stored, FIRST_JOB + 1);
    return stored == FIRST_JOB + 1;
}

/* A busy computer or network can only lengthen a time, so only one that is too short counts. */
void test_delay_timer(const struct subject *subject)
{
    enum { SAMPLES = 100 };
    const nanos delay = 5 * MILLISECOND, expected = SAMPLES * delay;
    console_select(subject->console, MONITOR_ZERO, TYPE_NULL);
    console_write(subject->console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    console_start(subject->console, JOB_ADC16, (uint32_t)(delay / TICK_NS), SAMPLES);
    console_await(subject->console, expected);
    nanos taken = console_run(subject->console);
    if (subject_judge(subject, verdict_of(taken > expected * 9 / 10),
                      "The delay applies to each repeat of a job"))
        report_detail(subject->report,
                      "%d samples with a delay of %g ms took %.1f ms. We expect %g.", SAMPLES,
                      to_milliseconds(delay), to_milliseconds(taken), to_milliseconds(expected));
}

static bool has_device_power(struct console *console)
{
    const double least_volts = 2; /* about 7 V of the +15 V supply */
    console_select(console, MONITOR_FIRST_SUPPLY + 1, TYPE_NULL);
    return console_volts(console) > least_volts;
}

static void start_long_delay(struct console *console)
{
    console_start(console, JOB_DELAY, LONG_DELAY / TICK_NS, 1);
}

void test_software_reset(const struct subject *subject)
{
    static const char assumption[] = "A software reset ends a running job";
    struct console *console = subject->console;
    uint8_t before = 0, after = 0;
    bool had_power = has_device_power(console);
    start_long_delay(console);
    console_read(console, REG_JOB, &before);
    console_write(console, REG_SOFTWARE_RESET, 1, 1);
    console_read(console, REG_JOB, &after);
    nanos taken = console_run(console);
    console_await(console, LONG_DELAY);
    bool has_power = has_device_power(console);

    bool in_time = before == JOB_DELAY && (after != JOB_NULL || taken < LONG_DELAY);
    if (!subject_judge(subject, in_time ? verdict_of(after == JOB_NULL) : NOT_TESTABLE, assumption))
        return;
    report_detail(subject->report,
                  "In a delay of 1 s, the job register read %u, and after the reset %u. We expect "
                  "%d and 0. That took %.1f ms.",
                  before, after, JOB_DELAY, to_milliseconds(taken));
    subject_judge(subject, verdict_of(had_power == has_power),
                  "A software reset leaves device power as it is");
    report_detail(subject->report, "It was %s before, and is %s now.", had_power ? "on" : "off",
                  has_power ? "on" : "off");
    if (!has_power)
        report_detail(subject->report, "No head can answer until you switch it on.");
}

static const struct driver_config *neighbour_of(const struct driver_config *driver)
{
    const struct relay_config *relay = driver->relay;
    return relay->driver_count < 2 ? NULL : relay->drivers[relay->drivers[0] == driver];
}

void test_crate(const struct subject *subject)
{
    static const char assumption[] = "A crate's relay can serve one driver while another works";
    const struct driver_config *neighbour = neighbour_of(subject->driver);
    struct console *console = subject->console;
    if (!neighbour) {
        if (subject_judge(subject, NOT_TESTABLE, assumption))
            report_detail(subject->report, "The file has no second driver on this relay.");
        return;
    }
    uint8_t id = 0, before = 0, after = 0;
    start_long_delay(console);
    console_read(console, REG_JOB, &before);
    console_address(console, neighbour);
    console_read(console, REG_HARDWARE_ID, &id);
    console_address(console, subject->driver);
    console_read(console, REG_JOB, &after);
    nanos turning = console_run(console);
    console_await(console, LONG_DELAY);
    nanos whole = turning + console_run(console);

    bool holds = after == JOB_DELAY && whole > LONG_DELAY * 9 / 10;
    bool testable = before == JOB_DELAY && is_driver_id(id);
    if (subject_judge(subject, testable ? verdict_of(holds) : NOT_TESTABLE, assumption))
        report_detail(subject->report,
                      "In a delay of 1 s, driver %s gave its id, %u. Then the job register here "
                      "read %u (we expect %d), and the job ended after %.0f ms.",
                      neighbour->name, id, after, JOB_DELAY, to_milliseconds(whole));
}
