#include "gateway/base/net.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

static bool parse_decimal(const char *text, unsigned long most, unsigned long *number)
{
    size_t digits = strspn(text, "0123456789");
    *number = strtoul(text, NULL, 10);
    return digits > 0 && digits < 6 && !text[digits] && *number <= most;
}

bool net_split(const char *text, char host[HOST_SIZE], uint16_t *port)
{
    static const char name_characters[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
    bool bracketed = text[0] == '[';
    const char *start = text + bracketed;
    size_t length = strspn(start, bracketed ? "0123456789abcdefABCDEF:." : name_characters);
    if (length == 0 || length >= HOST_SIZE || (bracketed && start[length] != ']'))
        return false;
    memcpy(host, start, length);
    host[length] = '\0';

    const char *rest = start + length + bracketed;
    unsigned long number;
    if (!*rest)
        return true;
    if (*rest != ':' || !parse_decimal(rest + 1, 65535, &number) || number == 0)
        return false;
    *port = (uint16_t)number;
    return true;
}

bool endpoint_from_host(struct endpoint *endpoint, const char *host, uint16_t port)
{
    struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = htons(port)};
    struct sockaddr_in6 v6 = {.sin6_family = AF_INET6, .sin6_port = htons(port)};
    if (inet_pton(AF_INET, strcasecmp(host, "localhost") ? host : "127.0.0.1", &v4.sin_addr) == 1)
        endpoint_from_address(endpoint, (struct sockaddr *)&v4, sizeof v4);
    else if (inet_pton(AF_INET6, host, &v6.sin6_addr) == 1)
        endpoint_from_address(endpoint, (struct sockaddr *)&v6, sizeof v6);
    else
        return false;
    return true;
}

static bool is_v6(const struct endpoint *endpoint)
{
    return endpoint->address.any.sa_family == AF_INET6;
}

void endpoint_from_address(struct endpoint *endpoint, const struct sockaddr *address,
                           socklen_t length)
{
    *endpoint = (struct endpoint){.length = MIN(length, (socklen_t)sizeof endpoint->address)};
    memcpy(&endpoint->address, address, endpoint->length);
    char host[INET6_ADDRSTRLEN];
    endpoint_host(endpoint, host);
    text_format(endpoint->text, sizeof endpoint->text, is_v6(endpoint) ? "[%s]:%u" : "%s:%u", host,
                endpoint_port(endpoint));
}

uint16_t endpoint_port(const struct endpoint *endpoint)
{
    return ntohs(is_v6(endpoint) ? endpoint->address.v6.sin6_port : endpoint->address.v4.sin_port);
}

void endpoint_host(const struct endpoint *endpoint, char host[INET6_ADDRSTRLEN])
{
    if (is_v6(endpoint))
        inet_ntop(AF_INET6, &endpoint->address.v6.sin6_addr, host, INET6_ADDRSTRLEN);
    else
        inet_ntop(AF_INET, &endpoint->address.v4.sin_addr, host, INET6_ADDRSTRLEN);
}

static struct in6_addr mapped(const struct endpoint *endpoint)
{
    if (is_v6(endpoint))
        return endpoint->address.v6.sin6_addr;
    struct in6_addr address = {.s6_addr = {[10] = 0xff, [11] = 0xff}};
    memcpy(&address.s6_addr[12], &endpoint->address.v4.sin_addr, 4);
    return address;
}

bool endpoint_is_loopback(const struct endpoint *endpoint)
{
    struct in6_addr address = mapped(endpoint);
    return IN6_IS_ADDR_V4MAPPED(&address) ? address.s6_addr[12] == 127
                                          : IN6_IS_ADDR_LOOPBACK(&address);
}

bool endpoint_is_wildcard(const struct endpoint *endpoint)
{
    return is_v6(endpoint) ? IN6_IS_ADDR_UNSPECIFIED(&endpoint->address.v6.sin6_addr)
                           : endpoint->address.v4.sin_addr.s_addr == INADDR_ANY;
}

struct endpoint endpoint_for_local_client(const struct endpoint *listen)
{
    struct endpoint address = *listen;
    if (listen->length && endpoint_is_wildcard(listen))
        endpoint_from_host(&address, "localhost", endpoint_port(listen));
    return address;
}

bool endpoints_collide(const struct endpoint *a, const struct endpoint *b)
{
    return a->length && b->length && endpoint_port(a) == endpoint_port(b) &&
           (endpoint_is_wildcard(a) || endpoint_is_wildcard(b) || strcmp(a->text, b->text) == 0);
}

bool cidr_parse(struct cidr *cidr, const char *text)
{
    char host[INET6_ADDRSTRLEN];
    size_t length = strcspn(text, "/");
    struct endpoint endpoint;
    if (length >= sizeof host ||
        !endpoint_from_host(&endpoint, text_format(host, length + 1, "%s", text), 0))
        return false;
    unsigned long width = is_v6(&endpoint) ? 128 : 32, bits = width;
    if (text[length] && !parse_decimal(text + length + 1, width, &bits))
        return false;
    *cidr = (struct cidr){mapped(&endpoint), (unsigned)(bits + 128 - width)};
    return true;
}

static bool cidr_contains(const struct cidr *cidr, const struct in6_addr *address)
{
    for (unsigned bit = 0; bit < cidr->bits; bit++)
        if ((cidr->network.s6_addr[bit / 8] ^ address->s6_addr[bit / 8]) & (0x80 >> bit % 8))
            return false;
    return true;
}

bool cidr_list_allows(const struct cidr_list *list, const struct endpoint *peer)
{
    struct in6_addr address = mapped(peer);
    for (size_t i = 0; i < list->count; i++)
        if (cidr_contains(&list->items[i], &address))
            return true;
    return list->count == 0;
}

void socket_tune(int fd, int seconds)
{
    int on = 1, probes = 3, interval = MAX(seconds / (probes + 1), 1);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &interval, sizeof interval);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &interval, sizeof interval);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &probes, sizeof probes);
}
