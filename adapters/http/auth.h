/* The checks on a request's Host, Origin and Authorization headers. No I/O.
 * A header that the request lacks is NULL. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum { TOKEN_SIZE = 257 };

struct http_host_list {
    const char *const *names; /* each NAME or NAME:PORT */
    size_t count;
};

/* A site can point its own name at this machine, and its pages may then read whatever answers to
 * that name. So only addresses, localhost, `own_name` and the listed names are answered. */
bool auth_knows_host(const char *host, const char *own_name, const struct http_host_list *listed);

enum http_origin {
    ORIGIN_OWN,       /* our page, at the address asked for or through a listed proxy; or no page */
    ORIGIN_SAME_NAME, /* a proxy has dropped the port from Host, so it may be our page */
    ORIGIN_FOREIGN,
};

/* Which site's page sent the request, according to the browser. */
enum http_origin auth_classify_origin(const char *origin, const char *host,
                                      const struct http_host_list *listed);

/* Takes the same time wherever the first wrong character is. An empty token matches nothing. */
bool auth_has_token(const char *authorization, const char *token);

/* Whether a header can carry it: visible ASCII, and neither empty nor too long. */
bool auth_is_token(const char *text);
