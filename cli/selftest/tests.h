/* The single tests, in driver_tests.c, head_tests.c and comparison.c. */
#pragma once

#include "cli/selftest/raw_link.h"
#include "cli/selftest/selftest.h"
#include "gateway/engine/engine.h"

/* What a test that uses a driver's registers is given. */
struct test_target {
    struct selftest_report *report;
    struct raw_link *raw;
    const struct config *config;
    const struct driver_config *driver;
    uint8_t hardware_id, firmware;
};

/* Reports a verdict, unless the relay failed during the test. Details follow only if it did not. */
bool target_verdict(const struct test_target *target, enum selftest_verdict verdict,
                    const char *assumption);

static inline double to_milliseconds(nanos time)
{
    return 1000 * to_seconds(time);
}

/* Whether a camera on the driver has this sensor. The TC255 is tested on every driver. */
bool target_uses_sensor(const struct test_target *target, const struct sensor *sensor);

/* These select only socket 0, which is the driver's own supply monitor, and so touch no head. Those
 * that return false have found that no measurement can work, so no head may be used. */
bool test_ram_writes(const struct test_target *target);
bool test_repeat_counter(const struct test_target *target);
void test_ram_size(const struct test_target *target);
void test_delay_timer(const struct test_target *target);
void test_software_reset(const struct test_target *target);
void test_pointer_after_reset(const struct test_target *target);
void test_frame_size(const struct test_target *target, const struct sensor *sensor);
void test_crate(const struct test_target *target);
void test_job_times(const struct test_target *target);

/* These send words to the device of an instrument that has just been read. */
void test_loop_time(const struct test_target *target, const struct instrument_config *instrument);
void test_resistive_head(const struct test_target *target,
                         const struct instrument_config *instrument);

/* `socket` is 0 if none is known to be empty. */
void test_empty_socket(const struct test_target *target, unsigned socket);

/* Reads one instrument by our sequence and by the makers', in turn. Turns the loop, and ends early
 * once `*stop` is set. It switches the instrument's sequence between readings, so nothing else may
 * be measuring. Returns whether its device answered. */
bool compare_sequences(struct engine *engine, struct instrument_config *instrument,
                       struct selftest_report *report, const bool *stop);
