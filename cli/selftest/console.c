#include "cli/selftest/console.h"

#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/samples.h"
#include "gateway/lwdaq/relay/link/link.h"

struct console {
    struct loop *loop;
    struct link *link;
    nanos working; /* of the batch so far */
    bool waiting;
    uint8_t last_read;
    char failure[160];
};

static void on_opened(void *context)
{
    ((struct console *)context)->waiting = false;
}

static void on_batch_done(void *context, void *tag)
{
    on_opened(context);
}

static void on_progressed(void *context)
{
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct console *console = context;
    text_format(console->failure, sizeof console->failure, "%s", cause);
    console->waiting = false;
}

static void on_silence(void *context)
{
    on_failed(context, FAULT_TIMEOUT,
              "the relay accepts the connection but does not answer; another client may have it");
}

static void wait_for_relay(struct console *console)
{
    for (console->waiting = true; console->waiting;)
        loop_turn(console->loop);
}

struct console *console_open(struct link_context *context, const struct relay_config *relay)
{
    static const struct link_events events = {on_opened, on_batch_done, on_progressed, on_failed};
    struct console *console = NEW(struct console);
    struct timer *timer = timer_new(context->loop, on_silence, console);
    console->loop = context->loop;
    console->link = link_new(context, &events, console);
    timer_after(timer, SILENCE_MEANS_DOWN);
    link_open(console->link, relay);
    wait_for_relay(console);
    timer_free(timer);
    return console;
}

void console_close(struct console *console)
{
    link_free(console->link);
    free(console);
}

const char *console_failure(const struct console *console)
{
    return *console->failure ? console->failure : NULL;
}

uint32_t console_relay_version(const struct console *console)
{
    return link_relay_version(console->link);
}

void console_write(struct console *console, uint8_t address, unsigned width, uint32_t value)
{
    if (!console_failure(console))
        link_write_wide(console->link, address, width, value);
}

void console_read(struct console *console, uint8_t address, uint8_t *into)
{
    if (!console_failure(console))
        link_read(console->link, address, into);
}

void console_fetch(struct console *console, uint32_t address, uint8_t *into, uint32_t length)
{
    console_write(console, REG_DATA_ADDRESS, 4, address);
    if (!console_failure(console))
        link_fetch(console->link, REG_RAM_PORTAL, into, length);
}

void console_await(struct console *console, nanos time)
{
    console->working += time;
    if (!console_failure(console))
        link_poll(console->link, REG_JOB, JOB_NULL);
}

nanos console_run(struct console *console)
{
    if (console_failure(console))
        return 0;
    nanos began = clock_now();
    link_commit(console->link, REG_HARDWARE_ID, &console->last_read, console->working, NULL);
    link_flush(console->link);
    console->working = 0;
    wait_for_relay(console);
    return clock_now() - began;
}

void console_address(struct console *console, const struct driver_config *driver)
{
    if (driver->has_base)
        console_write(console, REG_BASE, 4, driver->base);
}

void console_select(struct console *console, unsigned device, enum device_type type)
{
    console_write(console, REG_DEVICE_ADDRESS, 1, device);
    console_write(console, REG_DEVICE_TYPE, 1, type);
}

void console_start(struct console *console, enum driver_job job, uint32_t ticks, uint32_t count)
{
    console_write(console, REG_REPEAT, 4, count - 1);
    console_write(console, REG_DELAY, 4, ticks);
    console_write(console, REG_JOB, 1, job);
}

void console_job(struct console *console, enum driver_job job, nanos delay)
{
    console_start(console, job, (uint32_t)(delay / TICK_NS), 1);
    console_await(console, delay + MILLISECOND);
}

void console_command(struct console *console, unsigned word)
{
    console_write(console, REG_COMMAND, 2, word);
    console_job(console, JOB_COMMAND, 0);
}

double console_volts(struct console *console)
{
    enum { SAMPLES = 100, TICKS = 720 };
    uint8_t bytes[2 * SAMPLES] = {0};
    const uint8_t *next = bytes;
    console_job(console, JOB_DELAY, WAKING_TIME);
    console_write(console, REG_DATA_ADDRESS, 4, CONSOLE_RAM);
    console_start(console, JOB_ADC16, TICKS, SAMPLES);
    console_await(console, 10 * MILLISECOND);
    console_fetch(console, CONSOLE_RAM, bytes, sizeof bytes);
    console_run(console);
    return take_block(&next, SAMPLES).mean * VOLTS_PER_COUNT;
}
