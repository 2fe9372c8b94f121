/* Who may ask: the checks on a request's Host, Origin and Authorization headers. No I/O.
 * A header that the request lacks is NULL. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { TOKEN_SIZE = 257 };

struct host_list {
    const char *const *names;
    size_t count;
};

/* A site can point its own name at this machine, and its pages may then read whatever answers to
 * that name. So only addresses, localhost, `own_name` and the listed names are answered. */
bool guard_knows_host(const char *host, const char *own_name, const struct host_list *listed);

/* False if a browser says that a page from elsewhere sent the request. */
bool guard_is_own_origin(const char *origin, const char *host);

/* Takes the same time wherever the first wrong character is. An empty token matches nothing. */
bool guard_has_token(const char *authorization, const char *token);

/* Whether a header can carry it: visible ASCII, and neither empty nor too long. */
bool guard_is_token(const char *text);
