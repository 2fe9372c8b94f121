/* What the tests that use a driver's registers are given. */
#pragma once

#include "cli/selftest/console.h"
#include "cli/selftest/report.h"

struct subject {
    struct report *report;
    struct console *console;
    const struct config *config;
    const struct driver_config *driver;
    uint8_t hardware_id, firmware;
};

/* Reports a verdict, unless the relay failed during the test. Details follow only if it did not. */
bool subject_judge(const struct subject *subject, enum verdict verdict, const char *assumption);

static inline double to_milliseconds(nanos time)
{
    return 1000 * to_seconds(time);
}

/* Whether a camera on the driver has this sensor. The TC255 is tested on every driver. */
bool subject_uses_sensor(const struct subject *subject, const struct sensor *sensor);

/* These select only socket 0, which is the driver's own supply monitor, and so touch no head. Those
 * that return false have found that no measurement can work, so no head may be used. */
bool test_ram_writes(const struct subject *subject);
bool test_repeat_counter(const struct subject *subject);
void test_ram_size(const struct subject *subject);
void test_delay_timer(const struct subject *subject);
void test_software_reset(const struct subject *subject);
void test_pointer_after_reset(const struct subject *subject);
void test_frame_size(const struct subject *subject, const struct sensor *sensor);
void test_crate(const struct subject *subject);
void test_job_times(const struct subject *subject);

/* These send words to the device of an instrument that has just been read. */
void test_loop_time(const struct subject *subject, const struct instrument_config *instrument);
void test_resistive_head(const struct subject *subject, const struct instrument_config *instrument);

/* `socket` is 0 if none is known to be empty. */
void test_empty_socket(const struct subject *subject, unsigned socket);
