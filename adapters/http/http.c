/* The [http] section: its keys, its routes, and the checks that every request must pass. */
#include "adapters/http/http.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/common/history.h"
#include "adapters/http/handlers.h"
#include "adapters/http/operation_json.h"
#include "gateway/base/admission.h"
#include "gateway/base/file.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { SAFE_TOKEN_LENGTH = 16 };

#define TOKEN_REMEDY "use 1 to 256 letters, digits and signs, without spaces"

/* Unlike key_text, this never quotes the value in an error. */
static bool parse_token(const struct key_input *input, void *field)
{
    *(const char **)field = arena_text(input->arena, input->text, strlen(input->text));
    return auth_is_token(input->text) ||
           key_refuse(input, "a header cannot carry it; " TOKEN_REMEDY);
}

static bool parse_host(const struct key_input *input, void *field)
{
    char name[HOST_SIZE];
    uint16_t port = 0;
    *(const char **)field = arena_text(input->arena, input->text, strlen(input->text));
    return net_split(input->text, name, &port) ||
           key_refuse(input, "'%s' is not a host name; give NAME or NAME:PORT", input->text);
}

static bool parse_hosts(const struct key_input *input, void *field)
{
    struct http_host_list *hosts = field;
    hosts->names = key_parse_list(input, sizeof(const char *), parse_host, &hosts->count);
    return hosts->names != NULL;
}

static const struct key_type key_token = {sizeof(const char *), "text", parse_token};
static const struct key_type key_hosts = {sizeof(struct http_host_list), "names", parse_hosts};

static const struct key keys[] = {
    {KEY(struct http_settings, listen, key_listen), .fallback = "127.0.0.1:8090",
     .doc = "Where to listen"},
    {KEY(struct http_settings, hosts, key_hosts),
     .doc = "Names by which clients reach this machine, besides its addresses, `localhost` and "
            "its own host name. Name a proxy here too, best as `NAME:PORT`"},
    {KEY(struct http_settings, token, key_token),
     .doc = "A secret that every operation must then bring. Needed for `access = control` unless "
            "`listen` is a loopback address"},
    {KEY(struct http_settings, token_file, key_path),
     .doc = "A file that holds the token, read at the start and at each reload"},
    {KEY(struct http_settings, max_clients, key_integer), .fallback = "64", .min = 1,
     .max = MAX_CLIENTS_LIMIT,
     .doc = "Connections at once. A new one displaces one that has left its reply unread for a "
            "second, "
            "or else the one idle longest, or else the slowest reader"},
    {KEY(struct http_settings, timeout, key_duration), .fallback = "30s", .min = 0.1, .max = 3600,
     .doc = "How long a client may take to send a request, or to take the next part of a reply"},
    {0},
};

#define HTTP_COUNTER(field, text) COUNTER(struct http_counts, field, text)
#define CLIENT_COUNTER(field, text) COUNTER_NAMED(#field, struct http_counts, clients.field, text)

static const struct counter counters[] = {
    CLIENT_COUNTER(accepted, "Connections accepted"),
    CLIENT_COUNTER(not_allowed, "Connections closed because of `allow`"),
    HTTP_COUNTER(accept_failures, "Failures to accept a connection"),
    CLIENT_COUNTER(refused_full,
                   "Connections closed because `max_clients` were waiting for operations"),
    CLIENT_COUNTER(evicted, "Idle or stalled connections closed to make room for a new one"),
    HTTP_COUNTER(timeouts, "Connections closed after `timeout`"),
    HTTP_COUNTER(overruns, "Connections closed because they sent too much ahead"),
    HTTP_COUNTER(requests, "Requests received"),
    HTTP_COUNTER(malformed, "Requests that were not HTTP, or too long"),
    HTTP_COUNTER(bad_requests, "Requests answered with a status from 400 to 499"),
    HTTP_COUNTER(foreign_requests, "Requests refused for their Host or Origin"),
    HTTP_COUNTER(bad_tokens, "Operations refused for a missing or wrong token"),
    HTTP_COUNTER(replies_abandoned, "Connections that ended before their reply did"),
    HTTP_COUNTER(history_evictions, "Channels whose history made way for another's"),
    {0},
};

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
    {READS, "/api/journal", serve_journal,
     "The [journal](journal.md): faults, alarms and operations, newest first"},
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

/* Each of these checks answers the request itself if it returns false. */

static bool refuse_foreign(struct http_client *client, const char *cause)
{
    struct http_server *server = client->server;
    server->counts.foreign_requests++;
    log_warning_throttled(&server->foreign_log, "[%s] refused %s: %s", server->config->label,
                          client->peer.text, cause);
    reply_error(client, HTTP_FORBIDDEN, "%s", cause);
    return false;
}

static bool check_site(struct http_client *client)
{
    const struct http_server *server = client->server;
    const char *host = request_header(client, "Host");
    if (!auth_knows_host(host, server->own_name, &server->settings->hosts))
        return refuse_foreign(client, "the gateway does not go by the name in the request; use its "
                                      "address, or add the name to `hosts`");
    /* Another site may link here, but may not post. Old browsers send only Origin. */
    const char *site = request_header(client, "Sec-Fetch-Site");
    bool posts = evhttp_request_get_command(client->request) == EVHTTP_REQ_POST;
    enum http_origin origin =
        auth_classify_origin(request_header(client, "Origin"), host, &server->settings->hosts);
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
    if (!server->token[0] || auth_has_token(request_header(client, "Authorization"), server->token))
        return true;
    server->counts.bad_tokens++;
    log_warning_throttled(&server->token_log,
                          "[%s] refused an operation from %s without the right token",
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

static void route_request(struct http_client *client)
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

static void release_request(struct http_client *client)
{
    listing_cancel(client);
    http_images_cancel(client);
    history_call_free(client->history_call);
    client->history_call = NULL;
}

static void print_routes(FILE *out)
{
    fputs("| Request | Gives |\n|---|---|\n", out);
    for (const struct route *route = routes; route < routes + ARRAY_LEN(routes); route++)
        if (route->doc)
            fprintf(out, "| `%s %s` | %s |\n", route->purpose == READS ? "GET" : "POST",
                    route->path, route->doc);
}

/* This runs with the loading of the file, which may wait for a disk as the loop must not. */
static void read_token_file(struct http_settings *settings)
{
    char *text = file_read_line(settings->token_file);
    settings->token_error = text ? 0 : errno;
    if (text && auth_is_token(text))
        text_format(settings->file_token, TOKEN_SIZE, "%s", text);
    free(text);
}

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct http_settings *settings = self->settings;
    if (settings->token_file)
        read_token_file(self->settings);
    if (settings->token && settings->token_file)
        diag_error(diag, section_line(self->section, "token_file"),
                   "both token and token_file are given; keep one");
    if (settings->token && auth_is_token(settings->token) &&
        strlen(settings->token) < SAFE_TOKEN_LENGTH)
        diag_warning(diag, section_line(self->section, "token"),
                     "a token this short can be guessed; use %d characters or more",
                     SAFE_TOKEN_LENGTH);
    if (self->access == ACCESS_CONTROL && settings->listen.length &&
        !endpoint_is_loopback(&settings->listen) && !settings->token && !settings->token_file)
        diag_error(diag, section_line(self->section, "access"),
                   "control from beyond loopback needs a token; set token or token_file, or "
                   "listen on 127.0.0.1");
}

/* On failure the token stays as it was. */
static bool take_token(const struct adapter_config *self, char token[TOKEN_SIZE], struct diag *diag)
{
    const struct http_settings *settings = self->settings;
    unsigned line = section_line(self->section, "token_file");
    if (settings->token_error)
        return diag_error(diag, line, "cannot read %s: %s; give a file that holds the token",
                          settings->token_file, file_error(settings->token_error));
    if (settings->token_file && !*settings->file_token)
        return diag_error(diag, line, "the first line of %s is no token; " TOKEN_REMEDY,
                          settings->token_file);
    text_format(token, TOKEN_SIZE, "%s", settings->token ? settings->token : settings->file_token);
    return true;
}

static void on_reconfigured(void *context)
{
    struct http_server *server = context;
    memcpy(server->token, server->next_token, TOKEN_SIZE);
}

static void close_server(struct adapter *adapter)
{
    struct http_server *server = (struct http_server *)adapter;
    http_server_close(server);
    http_images_close(server);
    engine_unobserve(server->engine, &server->observer);
    counters_remove(&server->counter_set);
    history_free(server->history);
    free(server);
}

/* A server that stays through a reload can keep its old token. */
static void prepare_server(const struct adapter_preparation *preparation)
{
    struct http_server *staying = (struct http_server *)preparation->staying;
    char token[TOKEN_SIZE];
    struct diag own = config_diag(preparation->config);
    bool usable = take_token(preparation->self, token, staying ? &own : preparation->diag);
    if (staying)
        memcpy(staying->next_token, usable ? token : staying->token, TOKEN_SIZE);
    if (staying && !usable)
        log_warning("[%s] keeps its old token", staying->config->label);
    diag_log(&own);
}

static struct adapter *open_server(struct engine *engine, const struct adapter_config *self,
                                   struct diag *diag)
{
    struct http_server *server = NEW(struct http_server);
    *server = (struct http_server){
        .engine = engine,
        .config = self,
        .settings = self->settings,
        .serve_request = route_request,
        .release_request = release_request,
        .history = history_new(engine, &server->counts.history_evictions),
        .observer = {.reconfigured = on_reconfigured, .context = server},
    };
    listings_open(server);
    http_images_open(server);
    gethostname(server->own_name, sizeof server->own_name - 1);
    engine_observe(engine, &server->observer);
    counters_add(&engine_loop(engine)->counters, &server->counter_set, "http", self->label,
                 counters, &server->counts);
    if (http_server_open(server, diag) && take_token(self, server->token, diag))
        return (struct adapter *)server;
    close_server((struct adapter *)server);
    return NULL;
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct http_server *server = (const struct http_server *)adapter;
    text_format(text, size, "%s on %s, %u of %u clients",
                server->accept_failing ? "cannot accept connections" : "listening",
                server->settings->listen.text, admission_count(server->admission),
                server->settings->max_clients);
    return !server->accept_failing;
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    text_format(text, size, "/api/channels/%s", channel->name);
    return true;
}

static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    const struct http_settings *settings = self->settings;
    struct endpoint address = endpoint_for_local_client(&settings->listen);
    fprintf(out, "    curl http://%s/api/channels/%s\n", address.text, channel->name);
    fprintf(out, "    # The status page: http://%s/\n", address.text);
}

static const struct reference_table references[] = {
    {"http-paths", print_routes},
    {"http-operation", operation_print_fields},
    {0},
};

const struct adapter_kind http_adapter = {
    .name = "http",
    .keys = keys,
    .settings_size = sizeof(struct http_settings),
    .listens = true,
    .check = check,
    .prepare = prepare_server,
    .open = open_server,
    .close = close_server,
    .health = health,
    .locate = locate,
    .print_example = print_example,
    .references = references,
};
