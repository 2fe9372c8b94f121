#include "adapters/http/guard.h"

#include <string.h>

#include "gateway/base/net.h"

bool guard_knows_host(const char *host, const char *own_name, const struct host_list *listed)
{
    if (!host)
        return true; /* HTTP/1.0, which no browser speaks */
    char name[HOST_SIZE];
    uint16_t port = 0;
    struct endpoint address;
    if (!net_split(host, name, &port))
        return false;
    if (endpoint_from_host(&address, name, port) || strcasecmp(name, own_name) == 0)
        return true;
    for (size_t i = 0; i < listed->count; i++)
        if (strcasecmp(name, listed->names[i]) == 0)
            return true;
    return false;
}

/* What follows `prefix`, in any letter case, or NULL. */
static const char *after(const char *text, const char *prefix)
{
    return strncasecmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

bool guard_is_own_origin(const char *origin, const char *host)
{
    if (!origin)
        return true;
    const char *site = after(origin, "http://");
    if (!site)
        site = after(origin, "https://"); /* through a proxy */
    return site && host && strcasecmp(site, host) == 0;
}

bool guard_has_token(const char *authorization, const char *token)
{
    const char *given = authorization ? after(authorization, "Bearer ") : NULL;
    size_t length = strlen(token);
    if (!given || length == 0)
        return false;
    size_t given_length = strlen(given);
    volatile unsigned difference = given_length != length;
    for (size_t i = 0; i < given_length; i++)
        difference |= (unsigned char)(given[i] ^ token[i % length]);
    return difference == 0;
}

bool guard_is_token(const char *text)
{
    size_t length = 0;
    while (text[length] > ' ' && text[length] <= '~')
        length++;
    return length > 0 && length < TOKEN_SIZE && !text[length];
}
