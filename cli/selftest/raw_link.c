#include "cli/selftest/raw_link.h"

#include <stdlib.h>

#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/samples.h"
#include "gateway/lwdaq/relay/link/link.h"

struct raw_link {
    struct loop *loop;
    struct link *link;
    nanos working; /* of the batch so far */
    bool waiting;
    uint8_t last_read;
    char failure[160];
};

static void on_opened(void *context)
{
    ((struct raw_link *)context)->waiting = false;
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
    struct raw_link *raw = context;
    text_format(raw->failure, sizeof raw->failure, "%s", cause);
    raw->waiting = false;
}

static void on_silence(void *context)
{
    on_failed(context, FAULT_TIMEOUT,
              "the relay accepts the connection but does not answer; another client may have it");
}

static void wait_for_relay(struct raw_link *raw)
{
    for (raw->waiting = true; raw->waiting;)
        loop_turn(raw->loop);
}

struct raw_link *raw_open(struct link_context *context, const struct relay_config *relay)
{
    static const struct link_events events = {on_opened, on_batch_done, on_progressed, on_failed};
    struct raw_link *raw = NEW(struct raw_link);
    struct timer *timer = timer_new(context->loop, on_silence, raw);
    raw->loop = context->loop;
    raw->link = link_new(context, &events, raw);
    timer_after(timer, SILENCE_MEANS_DOWN);
    link_open(raw->link, relay);
    wait_for_relay(raw);
    timer_free(timer);
    return raw;
}

void raw_close(struct raw_link *raw)
{
    link_free(raw->link);
    free(raw);
}

const char *raw_failure(const struct raw_link *raw)
{
    return *raw->failure ? raw->failure : NULL;
}

uint32_t raw_relay_version(const struct raw_link *raw)
{
    return link_relay_version(raw->link);
}

void raw_write(struct raw_link *raw, uint8_t address, unsigned width, uint32_t value)
{
    if (!raw_failure(raw))
        link_write_wide(raw->link, address, width, value);
}

void raw_read(struct raw_link *raw, uint8_t address, uint8_t *into)
{
    if (!raw_failure(raw))
        link_read(raw->link, address, into);
}

void raw_fetch(struct raw_link *raw, uint32_t address, uint8_t *into, uint32_t length)
{
    raw_write(raw, REG_DATA_ADDRESS, 4, address);
    if (!raw_failure(raw))
        link_fetch(raw->link, REG_RAM_PORTAL, into, length);
}

void raw_await(struct raw_link *raw, nanos time)
{
    raw->working += time;
    if (!raw_failure(raw))
        link_poll(raw->link, REG_JOB, JOB_NULL);
}

nanos raw_run(struct raw_link *raw)
{
    if (raw_failure(raw))
        return 0;
    nanos began = clock_now();
    link_commit(raw->link, REG_HARDWARE_ID, &raw->last_read, raw->working, NULL);
    link_flush(raw->link);
    raw->working = 0;
    wait_for_relay(raw);
    return clock_now() - began;
}

void raw_address(struct raw_link *raw, const struct driver_config *driver)
{
    if (driver->has_base)
        raw_write(raw, REG_BASE, 4, driver->base);
}

void raw_select(struct raw_link *raw, unsigned device, enum device_type type)
{
    raw_write(raw, REG_DEVICE_ADDRESS, 1, device);
    raw_write(raw, REG_DEVICE_TYPE, 1, type);
}

void raw_start(struct raw_link *raw, enum driver_job job, uint32_t ticks, uint32_t count)
{
    raw_write(raw, REG_REPEAT, 4, count - 1);
    raw_write(raw, REG_DELAY, 4, ticks);
    raw_write(raw, REG_JOB, 1, job);
}

void raw_job(struct raw_link *raw, enum driver_job job, nanos delay)
{
    raw_start(raw, job, (uint32_t)(delay / TICK_NS), 1);
    raw_await(raw, delay + MILLISECOND);
}

void raw_command(struct raw_link *raw, unsigned word)
{
    raw_write(raw, REG_COMMAND, 2, word);
    raw_job(raw, JOB_COMMAND, 0);
}

double raw_volts(struct raw_link *raw)
{
    enum { SAMPLES = 100, TICKS = 720 };
    uint8_t bytes[2 * SAMPLES] = {0};
    const uint8_t *next = bytes;
    raw_job(raw, JOB_DELAY, WAKING_TIME);
    raw_write(raw, REG_DATA_ADDRESS, 4, TEST_RAM);
    raw_start(raw, JOB_ADC16, TICKS, SAMPLES);
    raw_await(raw, 10 * MILLISECOND);
    raw_fetch(raw, TEST_RAM, bytes, sizeof bytes);
    raw_run(raw);
    return take_block(&next, SAMPLES).mean * VOLTS_PER_COUNT;
}
