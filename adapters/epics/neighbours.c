#include "adapters/epics/neighbours.h"

#include <event2/event.h>
#include <stdlib.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "proto/ca.h"

#define LOOPBACK_BROADCAST 0x7FFFFFFF /* 127.255.255.255 */
enum { QUESTIONS_KEPT = 256, ANSWERS_PER_TURN = 32, MAX_ANSWER = 2 * CA_MAX_DATAGRAM };

/* A server repeats the sequence number of a search in its answer, so ours stands in for the
 * client's. A client whose question is no longer kept asks again. */
struct question {
    struct sockaddr_in client;
    uint32_t own_sequence, client_sequence;
};

struct neighbours {
    int search_fd, fd;
    struct sockaddr_in own, everyone;
    struct event *readable;
    uint32_t sequence;
    struct question questions[QUESTIONS_KEPT];
};

void neighbours_ask(struct neighbours *neighbours, uint8_t *datagram, size_t length,
                    const struct endpoint *client)
{
    struct question question = {client->address.v4, .own_sequence = ++neighbours->sequence};
    if (!ca_get_sequence(datagram, length, &question.client_sequence))
        return;
    neighbours->questions[question.own_sequence % QUESTIONS_KEPT] = question;
    ca_set_sequence(datagram, question.own_sequence);
    sendto(neighbours->fd, datagram, length, 0, (struct sockaddr *)&neighbours->everyone,
           sizeof neighbours->everyone);
}

static void hand_back(const struct neighbours *neighbours, uint8_t *answer, size_t length)
{
    uint32_t sequence;
    if (!ca_get_sequence(answer, length, &sequence))
        return;
    const struct question *question = &neighbours->questions[sequence % QUESTIONS_KEPT];
    if (question->own_sequence != sequence || !question->client.sin_port)
        return;
    ca_set_sequence(answer, question->client_sequence);
    sendto(neighbours->search_fd, answer, length, 0, (const struct sockaddr *)&question->client,
           sizeof question->client);
}

static void on_readable(evutil_socket_t fd, short what, void *context)
{
    uint8_t answer[MAX_ANSWER];
    for (int i = 0; i < ANSWERS_PER_TURN; i++) {
        struct sockaddr_in server = {0};
        socklen_t length = sizeof server;
        ssize_t got = recvfrom(fd, answer, sizeof answer, 0, (struct sockaddr *)&server, &length);
        if (got < 0)
            return;
        /* The client will connect to our address, so the server must have the same. */
        if (ntohl(server.sin_addr.s_addr) == INADDR_LOOPBACK)
            hand_back(context, answer, (size_t)got);
    }
}

bool neighbours_asked_from(const struct neighbours *neighbours, const struct endpoint *peer)
{
    return peer->address.v4.sin_port == neighbours->own.sin_port &&
           peer->address.v4.sin_addr.s_addr == neighbours->own.sin_addr.s_addr;
}

/* On any free port, which it leaves in `address`. -1 on failure. */
static int bind_broadcaster(struct sockaddr_in *address)
{
    socklen_t length = sizeof *address;
    int fd = socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -1;
    address->sin_port = 0;
    if (setsockopt(fd, SOL_SOCKET, SO_BROADCAST, &(int){1}, sizeof(int)) == 0 &&
        bind(fd, (struct sockaddr *)address, length) == 0 &&
        getsockname(fd, (struct sockaddr *)address, &length) == 0)
        return fd;
    close(fd);
    return -1;
}

struct neighbours *neighbours_new(struct loop *loop, const struct endpoint *listen, int fd)
{
    struct sockaddr_in own = listen->address.v4;
    int own_fd = ntohl(own.sin_addr.s_addr) == INADDR_LOOPBACK ? bind_broadcaster(&own) : -1;
    if (own_fd < 0)
        return NULL;
    struct neighbours *neighbours = NEW(struct neighbours);
    neighbours->search_fd = fd;
    neighbours->fd = own_fd;
    neighbours->own = own;
    neighbours->everyone = listen->address.v4;
    neighbours->everyone.sin_addr.s_addr = htonl(LOOPBACK_BROADCAST);
    neighbours->readable =
        must(event_new(loop->base, own_fd, EV_READ | EV_PERSIST, on_readable, neighbours));
    event_add(neighbours->readable, NULL);
    return neighbours;
}

void neighbours_free(struct neighbours *neighbours)
{
    if (!neighbours)
        return;
    event_free(neighbours->readable);
    close(neighbours->fd);
    free(neighbours);
}
