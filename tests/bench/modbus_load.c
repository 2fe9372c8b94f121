/* modbus_load PORT CLIENTS OUTSTANDING MILLISECONDS FUNCTION: reads ten items from address 1000,
 * as fast as a server on this machine answers. Prints requests a second, then the median and the
 * 99th percentile of the round trip in microseconds. */
#include <err.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/clock.h"
#include "gateway/base/net.h"
#include "proto/bytes.h"
#include "proto/modbus.h"

enum { MAX_CLIENTS = 64, MAX_OUTSTANDING = 16, MAX_SAMPLES = 1 << 22, REQUEST_BYTES = 12 };

struct client {
    uint16_t asked, answered;
    nanos sent[MAX_OUTSTANDING];
    size_t length;
    uint8_t input[4096];
};

static struct client clients[MAX_CLIENTS];
static struct pollfd sockets[MAX_CLIENTS];
static nanos round_trips[MAX_SAMPLES];
static size_t samples;
static uint8_t function;

static void top_up(struct client *client, int fd, long outstanding)
{
    uint8_t bytes[MAX_OUTSTANDING * REQUEST_BYTES], *next = bytes;
    for (nanos now = clock_now(); (uint16_t)(client->asked - client->answered) < outstanding;) {
        next[MB_TCP_HEADER] = function;
        put_be16(next + MB_TCP_HEADER + 1, 1000);
        put_be16(next + MB_TCP_HEADER + 3, 10);
        client->sent[client->asked % MAX_OUTSTANDING] = now;
        next += mb_tcp_wrap(next, client->asked++, 1, 5);
    }
    if (next > bytes && send(fd, bytes, (size_t)(next - bytes), 0) != next - bytes)
        err(1, "send");
}

static void take_replies(struct client *client, int fd)
{
    ssize_t got =
        recv(fd, client->input + client->length, sizeof client->input - client->length, 0);
    if (got <= 0)
        errx(1, "the server closed the connection");
    client->length += (size_t)got;
    struct mb_frame frame;
    for (nanos now = clock_now(); mb_tcp_scan(client->input, client->length, &frame) == MB_FRAME;) {
        if (frame.transaction != client->answered || frame.pdu[0] != function)
            errx(1, "a wrong reply");
        nanos round_trip = now - client->sent[client->answered++ % MAX_OUTSTANDING];
        if (samples < MAX_SAMPLES)
            round_trips[samples++] = round_trip;
        client->length -= frame.used;
        memmove(client->input, client->input + frame.used, client->length);
    }
}

static int connect_to(long port)
{
    struct endpoint server;
    endpoint_from_host(&server, "127.0.0.1", (uint16_t)port);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (fd < 0 || connect(fd, &server.address.any, server.length) < 0)
        err(1, "%s", server.text);
    socket_tune(fd, 60);
    return fd;
}

static int ascending(const void *a, const void *b)
{
    return (*(const nanos *)a > *(const nanos *)b) - (*(const nanos *)a < *(const nanos *)b);
}

static long argument(const char *text, long most)
{
    long number = strtol(text, NULL, 10);
    if (number < 1 || number > most)
        errx(2, "%s is not from 1 to %ld", text, most);
    return number;
}

int main(int argc, char **argv)
{
    if (argc != 6)
        errx(2, "usage: PORT CLIENTS OUTSTANDING MILLISECONDS FUNCTION");
    long count = argument(argv[2], MAX_CLIENTS), outstanding = argument(argv[3], MAX_OUTSTANDING);
    function = (uint8_t)argument(argv[5], MB_READ_INPUT_REGISTERS);
    for (long i = 0; i < count; i++)
        sockets[i] = (struct pollfd){.fd = connect_to(argument(argv[1], 65535)), .events = POLLIN};
    nanos start = clock_now(), end = start + argument(argv[4], 600000) * MILLISECOND;
    do {
        for (long i = 0; i < count; i++)
            top_up(&clients[i], sockets[i].fd, outstanding);
        if (poll(sockets, (nfds_t)count, 5000) <= 0)
            errx(1, "no reply");
        for (long i = 0; i < count; i++)
            if (sockets[i].revents)
                take_replies(&clients[i], sockets[i].fd);
    } while (!samples || (clock_now() < end && samples < MAX_SAMPLES));
    double rate = (double)samples / to_seconds(clock_now() - start);
    qsort(round_trips, samples, sizeof *round_trips, ascending);
    nanos median = round_trips[samples / 2], p99 = round_trips[samples * 99 / 100];
    printf("%.0f %.1f %.1f\n", rate, (double)median / 1e3, (double)p99 / 1e3);
    return 0;
}
