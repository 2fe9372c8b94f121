/* Direct use of one driver's registers, for tests that must not rely on what they test.
 *
 * Requests gather in a batch, which console_run sends and waits for. After a failure everything
 * does nothing, so a test may look for one at its end. */
#pragma once

#include "gateway/lwdaq/relay/link/dialer.h"
#include "proto/driver.h"

/* Clear of the first bytes, where a gateway keeps its own marks. */
enum { CONSOLE_RAM = 4096 };

struct console;

/* Turns the loop until the relay has answered, or failed to. */
struct console *console_open(struct link_context *context, const struct relay_config *relay);
void console_close(struct console *console);

/* Why the relay could not be used; otherwise NULL. */
const char *console_failure(const struct console *console);
uint32_t console_relay_version(const struct console *console);

/* All that follows goes to this driver, or to this device of it. */
void console_address(struct console *console, const struct driver_config *driver);
void console_select(struct console *console, unsigned device, enum device_type type);

void console_write(struct console *console, uint8_t address, unsigned width, uint32_t value);
void console_read(struct console *console, uint8_t address, uint8_t *into);
void console_fetch(struct console *console, uint32_t address, uint8_t *into, uint32_t length);

/* Loads both counters, and starts a job. The batch goes on at once. */
void console_start(struct console *console, enum driver_job job, uint32_t ticks, uint32_t count);

/* Has the relay wait for the job's end, which should take no longer than `time`. */
void console_await(struct console *console, nanos time);

/* Both of those, for a job that takes no longer than its delay and a millisecond. */
void console_job(struct console *console, enum driver_job job, nanos delay);
void console_command(struct console *console, unsigned word);

/* Returns how long the batch took. */
nanos console_run(struct console *console);

/* Runs the batch, and then returns the mean of the selected input over 10 ms. */
double console_volts(struct console *console);
