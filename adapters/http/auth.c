#include "adapters/http/auth.h"

#include <string.h>

#include "gateway/base/net.h"

struct site {
    char name[HOST_SIZE];
    uint16_t port; /* 0 if the text gives none */
};

static bool parse_site(const char *text, struct site *site)
{
    site->port = 0;
    return text && net_split(text, site->name, &site->port);
}

static bool same_name(const struct site *a, const struct site *b)
{
    return strcasecmp(a->name, b->name) == 0;
}

bool auth_knows_host(const char *host, const char *own_name, const struct http_host_list *listed)
{
    if (!host)
        return true; /* HTTP/1.0, which no browser speaks */
    struct site asked, known;
    struct endpoint address;
    if (!parse_site(host, &asked))
        return false;
    if (endpoint_from_host(&address, asked.name, 0) || strcasecmp(asked.name, own_name) == 0)
        return true;
    for (size_t i = 0; i < listed->count; i++)
        if (parse_site(listed->names[i], &known) && same_name(&asked, &known))
            return true;
    return false;
}

/* What follows `prefix`, in any letter case, or NULL. */
static const char *after(const char *text, const char *prefix)
{
    return strncasecmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

enum http_origin auth_classify_origin(const char *origin, const char *host,
                                      const struct http_host_list *listed)
{
    if (!origin)
        return ORIGIN_OWN;
    const char *secure = after(origin, "https://"); /* through a proxy */
    struct site page, asked, known;
    if (!parse_site(secure ? secure : after(origin, "http://"), &page) || !parse_site(host, &asked))
        return ORIGIN_FOREIGN;
    uint16_t usual_port = secure ? 443 : 80, port = page.port ? page.port : usual_port;
    if (same_name(&page, &asked) && port == (asked.port ? asked.port : usual_port))
        return ORIGIN_OWN;

    bool port_lost = same_name(&page, &asked) && !asked.port;
    for (size_t i = 0; i < listed->count; i++)
        if (parse_site(listed->names[i], &known) && same_name(&page, &known) &&
            (known.port ? known.port == port : port_lost))
            return ORIGIN_OWN;
    return port_lost ? ORIGIN_SAME_NAME : ORIGIN_FOREIGN;
}

bool auth_has_token(const char *authorization, const char *token)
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

bool auth_is_token(const char *text)
{
    size_t length = 0;
    while (text[length] > ' ' && text[length] <= '~')
        length++;
    return length > 0 && length < TOKEN_SIZE && !text[length];
}
