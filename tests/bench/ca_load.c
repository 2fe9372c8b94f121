/* A client on libca that opens every name on its standard input, and prints one rate:
 *   ca_load gets              all names to a flush
 *   ca_load single-gets       only the first name, so one to a flush
 *   ca_load events COPIES     the updates of so many subscriptions to each name */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/clock.h"
#include "proto/ca_value.h"

enum { MAX_NAMES = 64000, TIME_DOUBLE = CA_WITH_TIME + CA_DOUBLE, TIME_DOUBLE_SIZE = 24 };
#define TURN SECOND
#define PATIENCE 60.0

/* Debian has the library without its headers. */
struct event {
    void *context, *channel;
    long type, count;
    const void *data;
    int status;
};
int ca_context_create(int preemptive);
int ca_create_channel(const char *name, void *on_connection, void *context, unsigned priority,
                      void **channel);
int ca_array_get(long type, unsigned long count, void *channel, void *data);
int ca_create_subscription(long type, unsigned long count, void *channel, long mask,
                           void (*on_event)(struct event), void *context, void **subscription);
int ca_pend_io(double seconds);
int ca_pend_event(double seconds);

static void *channels[MAX_NAMES];
static size_t channel_count, event_count;

static void check(int status)
{
    if (status == CA_DONE)
        return;
    fprintf(stderr, "ca_load: a call of libca ended with status %d\n", status);
    exit(1);
}

static double get_rate(void)
{
    static double values[MAX_NAMES][TIME_DOUBLE_SIZE / sizeof(double)];
    size_t done = 0;
    nanos began = clock_now();
    while (clock_now() - began < TURN) {
        for (size_t i = 0; i < channel_count; i++, done++)
            check(ca_array_get(TIME_DOUBLE, 1, channels[i], values[i]));
        check(ca_pend_io(PATIENCE));
    }
    return (double)done / to_seconds(clock_now() - began);
}

static void on_event(struct event event)
{
    check(event.status);
    event_count++;
}

static double event_rate(size_t copies)
{
    size_t subscriptions = copies * channel_count;
    for (size_t i = 0; i < subscriptions; i++)
        check(ca_create_subscription(TIME_DOUBLE, 1, channels[i % channel_count],
                                     CA_EVENT_VALUE | CA_EVENT_ALARM, on_event, NULL, NULL));
    while (event_count < subscriptions)
        ca_pend_event(0.01);
    size_t before = event_count;
    nanos began = clock_now();
    ca_pend_event(to_seconds(TURN));
    return (double)(event_count - before) / to_seconds(clock_now() - began);
}

int main(int argc, char **argv)
{
    char name[128];
    if (argc < 2)
        return 2;
    check(ca_context_create(0));
    size_t most = strcmp(argv[1], "single-gets") == 0 ? 1 : MAX_NAMES;
    while (channel_count < most && scanf("%127s", name) == 1)
        check(ca_create_channel(name, NULL, NULL, 0, &channels[channel_count++]));
    check(ca_pend_io(PATIENCE));
    if (!channel_count)
        return 2;
    printf("%.0f\n", argc > 2 ? event_rate(strtoul(argv[2], NULL, 10)) : get_rate());
    return 0;
}
