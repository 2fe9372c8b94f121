/* How a driver's RAM pointer moves, on which the proof that its bytes are fresh rests. */
#include <string.h>

#include "cli/selftest/subject.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "proto/heads.h"

enum { MARK_SIZE = 4, SEARCH = 1024 };

/* Writes bytes at the pointer that no earlier test has left in RAM. */
static void write_mark(struct console *console, uint8_t mark[MARK_SIZE])
{
    static uint32_t serial;
    put_be32(mark, ((uint32_t)clock_unix() + ++serial) * 0x9e3779b1u);
    for (size_t i = 0; i < MARK_SIZE; i++)
        console_write(console, REG_RAM_PORTAL, 1, mark[i]);
}

bool test_ram_writes(const struct subject *subject)
{
    uint8_t mark[MARK_SIZE], found[MARK_SIZE] = {0};
    console_write(subject->console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    write_mark(subject->console, mark);
    console_fetch(subject->console, CONSOLE_RAM, found, MARK_SIZE);
    console_run(subject->console);
    bool holds = memcmp(mark, found, MARK_SIZE) == 0;
    if (subject_judge(subject, verdict_of(holds),
                      "A write to RAM stores at the pointer, and moves it"))
        report_detail(subject->report, "We wrote %08X, and read %08X.", get_be32(mark),
                      get_be32(found));
    return holds;
}

/* In a smaller RAM, the second mark would land on the first. Both lie below a gateway's marker. */
void test_ram_size(const struct subject *subject)
{
    enum { HIGH = 0x7fe00, LOW = HIGH - 0x40000 };
    uint8_t mark[MARK_SIZE], other[MARK_SIZE], found[MARK_SIZE] = {0};
    console_write(subject->console, REG_DATA_ADDRESS, 4, HIGH);
    write_mark(subject->console, mark);
    console_write(subject->console, REG_DATA_ADDRESS, 4, LOW);
    write_mark(subject->console, other);
    console_fetch(subject->console, HIGH, found, MARK_SIZE);
    console_run(subject->console);
    if (subject_judge(subject, verdict_of(memcmp(mark, found, MARK_SIZE) == 0),
                      "The driver has at least 512 kB of RAM"))
        report_detail(subject->report,
                      "We wrote %08X at 0x%X and %08X at 0x%X. The first reads %08X.",
                      get_be32(mark), HIGH, get_be32(other), LOW, get_be32(found));
}

/* It only reads at address 0, since a gateway may keep something there. */
void test_pointer_after_reset(const struct subject *subject)
{
    struct console *console = subject->console;
    uint8_t mark[MARK_SIZE], found[MARK_SIZE] = {0}, first[MARK_SIZE] = {0};
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    write_mark(console, mark);
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    console_write(console, REG_SOFTWARE_RESET, 1, 1);
    for (size_t i = 0; i < MARK_SIZE; i++)
        console_read(console, REG_RAM_PORTAL, &found[i]);
    console_fetch(console, 0, first, MARK_SIZE);
    console_run(console);
    if (subject_judge(subject, verdict_of(memcmp(found, first, MARK_SIZE) == 0),
                      "A software reset sends the RAM pointer to 0"))
        report_detail(subject->report,
                      "After it we read %08X. Address 0 holds %08X, and the pointer was at %08X.",
                      get_be32(found), get_be32(first), get_be32(mark));
}

void test_frame_size(const struct subject *subject, const struct sensor *sensor)
{
    struct console *console = subject->console;
    uint8_t mark[MARK_SIZE], around[2 * SEARCH] = {0};
    uint32_t expected = sensor_bytes(sensor);
    console_select(console, MONITOR_ZERO, sensor->type);
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    console_start(console, JOB_READ, 0, 1);
    console_await(console, SECOND);
    write_mark(console, mark);
    console_fetch(console, CONSOLE_RAM + expected - SEARCH, around, sizeof around);
    console_run(console);

    char assumption[80];
    const uint8_t *found = memmem(around, sizeof around, mark, MARK_SIZE);
    text_format(assumption, sizeof assumption, "The read job stores exactly one frame of a %s",
                sensor_names[sensor - sensors]);
    if (!subject_judge(subject, verdict_of(found == around + SEARCH), assumption))
        return;
    if (found)
        report_detail(subject->report, "It stored %td bytes. We expect %u.",
                      found - around + (ptrdiff_t)expected - SEARCH, expected);
    else
        report_detail(subject->report, "It did not end within %d bytes of the %u that we expect.",
                      SEARCH, expected);
}
