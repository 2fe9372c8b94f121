/* Checks who is asking, and passes each request to its handler. */
#include <stdlib.h>
#include <string.h>

#include "adapters/http/handlers.h"
#include "proto/bytes.h"

enum { MAX_PARAMETERS = 100 };

#define PLACEHOLDER "NAME"

static const struct route {
    enum { READS, OPERATES } purpose; /* by GET or HEAD; by POST */
    const char *path;
    void (*serve)(struct http_client *client);
    const char *doc; /* NULL for the page's own files */
} routes[] = {
    {READS, "/", serve_page, "The status page"},
    {READS, "/page/NAME", serve_page_file, NULL},
    {READS, "/metrics", serve_metrics, "Prometheus metrics"},
    {READS, "/api/channels", serve_channels, "Every channel's reading"},
    {READS, "/api/channels/NAME", serve_channel,
     "One reading, with its age, limits and address on each bus"},
    {READS, "/api/channels/NAME/history", serve_history,
     "Its [past readings](history.md), as `[time, value]`"},
    {READS, "/api/channels/NAME/history.csv", serve_history_csv, "The same, as CSV"},
    {READS, "/api/instruments", serve_instruments,
     "Every instrument, with its state and the cause"},
    {READS, "/api/instruments/NAME", serve_instrument,
     "One instrument, with its channels and its image's spots"},
    {READS, "/api/instruments/NAME/image.png", serve_png, "Its latest image"},
    {READS, "/api/instruments/NAME/image.daq", serve_daq, "The same, in LWDAQ's format"},
    {READS, "/api/drivers", serve_drivers, "Every driver, with its state and the cause"},
    {READS, "/api/drivers/NAME", serve_driver, "One driver"},
    {READS, "/api/health", serve_health, "The health flags, heartbeat, map checksum and buses"},
    {READS, "/api/events", serve_events, "The latest lines of the log, newest first"},
    {READS, "/api/overview", serve_overview, "Drivers, and a page of instruments, problems first"},
    {OPERATES, "/api/instruments/NAME/acquire", serve_acquire, "Measures, and gives the readings"},
    {OPERATES, "/api/operations", serve_operation, "Runs any operation"},
};

static bool decode_name(const char *text, size_t length, char name[MAX_NAME + 1])
{
    char *encoded = must(strndup(text, length));
    char *decoded = must(evhttp_uridecode(encoded, false, &length));
    bool fits = length > 0 && length <= MAX_NAME && strlen(decoded) == length;
    if (fits)
        memcpy(name, decoded, length + 1);
    free(encoded);
    free(decoded);
    return fits;
}

static bool matches(const char *pattern, const char *path, char name[MAX_NAME + 1])
{
    const char *placeholder = strstr(pattern, PLACEHOLDER);
    if (!placeholder)
        return strcmp(pattern, path) == 0;
    size_t start = (size_t)(placeholder - pattern);
    if (strncmp(pattern, path, start) != 0)
        return false;
    size_t length = strcspn(path + start, "/");
    return strcmp(placeholder + strlen(PLACEHOLDER), path + start + length) == 0 &&
           decode_name(path + start, length, name);
}

static const struct route *find_route(const char *path, char name[MAX_NAME + 1])
{
    for (size_t i = 0; path && i < ARRAY_LEN(routes); i++)
        if (matches(routes[i].path, path, name))
            return &routes[i];
    return NULL;
}

/* Each check that fails has answered the request. */

static bool refuse_foreign(struct http_client *client, const char *cause)
{
    struct http_server *server = client->server;
    server->counts.foreign_requests++;
    warn_seldom(&server->foreign_log, "[%s] refused %s: %s", server->config->label,
                client->peer.text, cause);
    reply_error(client, HTTP_FORBIDDEN, "%s", cause);
    return false;
}

static bool check_site(struct http_client *client)
{
    const struct http_server *server = client->server;
    const char *host = request_header(client, "Host");
    if (!guard_knows_host(host, server->own_name, &server->settings->hosts))
        return refuse_foreign(client, "the gateway does not go by the name in the request; use its "
                                      "address, or add the name to `hosts`");
    /* A link from elsewhere may lead here, but nothing else. Old browsers send only Origin. */
    const char *site = request_header(client, "Sec-Fetch-Site");
    bool posts = evhttp_request_get_command(client->request) == EVHTTP_REQ_POST;
    enum origin origin =
        guard_judge_origin(request_header(client, "Origin"), host, &server->settings->hosts);
    if (origin == ORIGIN_FOREIGN || (posts && site && strcmp(site, "same-origin") != 0))
        return refuse_foreign(client, "the request comes from another site's page; use the status "
                                      "page or a program, and name any proxy in `hosts`");
    /* Reading is safe, since a browser shows the reply to no other site. */
    if (origin == ORIGIN_SAME_NAME && posts)
        return refuse_foreign(client, "the request has come through a proxy that hides its port; "
                                      "add the proxy's NAME:PORT to `hosts`");
    return true;
}

static bool check_method(struct http_client *client, const struct route *route)
{
    unsigned methods = route->purpose == READS ? EVHTTP_REQ_GET | EVHTTP_REQ_HEAD : EVHTTP_REQ_POST;
    if (evhttp_request_get_command(client->request) & methods)
        return true;
    const char *allowed = route->purpose == READS ? "GET, HEAD" : "POST";
    reply_header(client, "Allow", allowed);
    reply_error(client, HTTP_BADMETHOD, "wrong method for this path; use %s", allowed);
    return false;
}

static bool check_token(struct http_client *client)
{
    struct http_server *server = client->server;
    if (!server->token[0] ||
        guard_has_token(request_header(client, "Authorization"), server->token))
        return true;
    server->counts.bad_tokens++;
    warn_seldom(&server->token_log, "[%s] refused an operation from %s without the right token",
                server->config->label, client->peer.text);
    reply_header(client, "WWW-Authenticate", "Bearer");
    reply_error(client, HTTP_UNAUTHORIZED,
                "the token is missing or wrong; send it as 'Authorization: Bearer TOKEN'");
    return false;
}

static bool check_query(struct http_client *client, const char *query)
{
    size_t parameters = 1;
    for (const char *c = query; c && (c = strchr(c, '&')); c++)
        parameters++;
    if (parameters <= MAX_PARAMETERS && evhttp_parse_query_str(query, &client->query) == 0)
        return true;
    reply_error(client, HTTP_BADREQUEST, "bad query; give up to %d NAME=VALUE, joined by &",
                MAX_PARAMETERS);
    return false;
}

void http_route(struct http_client *client)
{
    if (!check_site(client))
        return;
    const struct evhttp_uri *uri = evhttp_request_get_evhttp_uri(client->request);
    const struct route *route = find_route(evhttp_uri_get_path(uri), client->name);
    if (!route)
        reply_error(client, HTTP_NOTFOUND, "no such path; see lwgate reference http-paths");
    else if (check_method(client, route) && (route->purpose == READS || check_token(client)) &&
             check_query(client, evhttp_uri_get_query(uri)))
        route->serve(client);
}

void http_print_routes(FILE *out)
{
    fputs("| Request | Gives |\n|---|---|\n", out);
    for (const struct route *route = routes; route < routes + ARRAY_LEN(routes); route++)
        if (route->doc)
            fprintf(out, "| `%s %s` | %s |\n", route->purpose == READS ? "GET" : "POST",
                    route->path, route->doc);
}
