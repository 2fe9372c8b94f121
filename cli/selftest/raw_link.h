/* Direct use of one driver's registers, for tests that must not rely on what they test.
 *
 * Requests gather in a batch, which raw_run sends and waits for. After a failure everything
 * does nothing, so a test may look for one at its end. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/driver.h"

/* Clear of the first bytes, where a gateway keeps its own marks. */
enum { TEST_RAM = 4096 };

struct raw_link;

/* Turns the loop until the relay has answered, or failed to. */
struct raw_link *raw_open(struct link_context *context, const struct relay_config *relay);
void raw_close(struct raw_link *raw);

/* Why the relay could not be used; otherwise NULL. */
const char *raw_failure(const struct raw_link *raw);
uint32_t raw_relay_version(const struct raw_link *raw);

/* All that follows goes to this driver, or to this device of it. */
void raw_address(struct raw_link *raw, const struct driver_config *driver);
void raw_select(struct raw_link *raw, unsigned device, enum device_type type);

void raw_write(struct raw_link *raw, uint8_t address, unsigned width, uint32_t value);
void raw_read(struct raw_link *raw, uint8_t address, uint8_t *into);
void raw_fetch(struct raw_link *raw, uint32_t address, uint8_t *into, uint32_t length);

/* Loads both counters, and starts a job. The batch goes on at once. */
void raw_start(struct raw_link *raw, enum driver_job job, uint32_t ticks, uint32_t count);

/* Has the relay wait for the job's end, which should take no longer than `time`. */
void raw_await(struct raw_link *raw, nanos time);

/* Both of those, for a job that takes no longer than its delay and a millisecond. */
void raw_job(struct raw_link *raw, enum driver_job job, nanos delay);
void raw_command(struct raw_link *raw, unsigned word);

/* Returns how long the batch took. */
nanos raw_run(struct raw_link *raw);

/* Runs the batch, and then returns the mean of the selected input over 10 ms. */
double raw_volts(struct raw_link *raw);
