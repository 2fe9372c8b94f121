/* Network addresses as users write them. Nothing here looks up a name. */
#pragma once

#include <netinet/in.h>
#include <stdbool.h>
#include <sys/socket.h>

enum { HOST_SIZE = 254, ENDPOINT_TEXT_SIZE = 56 };

struct endpoint {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address;
    socklen_t length;              /* 0: none */
    char text[ENDPOINT_TEXT_SIZE]; /* "127.0.0.1:5020" or "[::1]:5020" */
};

struct cidr {
    struct in6_addr network; /* IPv4 is mapped */
    unsigned bits;
};

struct cidr_list {
    size_t count; /* 0 lets everyone in */
    struct cidr items[32];
};

/* Splits HOST, HOST:PORT, [V6] or [V6]:PORT. `port` is left alone if the text has none. */
bool net_split(const char *text, char host[HOST_SIZE], uint16_t *port);

/* From a numeric address, or "localhost". */
bool endpoint_from_host(struct endpoint *endpoint, const char *host, uint16_t port);
void endpoint_from_address(struct endpoint *endpoint, const struct sockaddr *address,
                           socklen_t length);
uint16_t endpoint_port(const struct endpoint *endpoint);
void endpoint_host(const struct endpoint *endpoint, char host[INET6_ADDRSTRLEN]);
bool endpoint_is_loopback(const struct endpoint *endpoint);
bool endpoint_is_wildcard(const struct endpoint *endpoint);

/* Where a client on this machine reaches a listener. */
struct endpoint endpoint_for_local_client(const struct endpoint *listen);

/* True if only one of the two could be bound. */
bool endpoints_collide(const struct endpoint *a, const struct endpoint *b);

bool cidr_parse(struct cidr *cidr, const char *text);
bool cidr_list_allows(const struct cidr_list *list, const struct endpoint *peer);

/* No Nagle delay, and keep-alives that notice a vanished peer after about `seconds`. */
void socket_tune(int fd, int seconds);
