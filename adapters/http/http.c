/* The [http] section: its keys, and the life of its server. */
#include "adapters/http/http.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "adapters/history/history.h"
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
    return guard_is_token(input->text) ||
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
    struct host_list *hosts = field;
    hosts->names = key_parse_list(input, sizeof(const char *), parse_host, &hosts->count);
    return hosts->names != NULL;
}

static const struct key_type key_token = {sizeof(const char *), "text", parse_token};
static const struct key_type key_hosts = {sizeof(struct host_list), "names", parse_hosts};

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

static void check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    const struct http_settings *settings = self->settings;
    if (settings->token && settings->token_file)
        diag_error(diag, section_line(self->section, "token_file"),
                   "both token and token_file are given; keep one");
    if (settings->token && guard_is_token(settings->token) &&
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
static bool read_token(const struct adapter_config *self, char token[TOKEN_SIZE], struct diag *diag)
{
    const struct http_settings *settings = self->settings;
    if (!settings->token_file) {
        text_format(token, TOKEN_SIZE, "%s", settings->token ? settings->token : "");
        return true;
    }
    unsigned line = section_line(self->section, "token_file");
    char *text = file_read_line(settings->token_file);
    if (!text)
        return diag_error(diag, line, "cannot read %s: %s; give a file that holds the token",
                          settings->token_file, strerror(errno));
    bool usable = guard_is_token(text);
    if (usable)
        text_format(token, TOKEN_SIZE, "%s", text);
    free(text);
    return usable || diag_error(diag, line, "the first line of %s is no token; " TOKEN_REMEDY,
                                settings->token_file);
}

static void on_reconfigured(void *context)
{
    struct http_server *server = context;
    const struct config *config = engine_config(server->engine);
    struct diag diag = {.file = config->path};
    if (!read_token(server->config, server->token, &diag))
        log_warning("[%s] keeps its old token", server->config->label);
    diag_log(&diag);
}

static void close_server(struct adapter *adapter)
{
    struct http_server *server = (struct http_server *)adapter;
    http_connections_close(server);
    http_images_close(server);
    engine_unobserve(server->engine, &server->observer);
    counters_remove(&server->counter_set);
    history_free(server->history);
    free(server);
}

/* A server that stays can do with its old token. */
static void *prepare_server(const struct preparation *preparation)
{
    char token[TOKEN_SIZE];
    if (!preparation->staying)
        read_token(preparation->self, token, preparation->diag);
    return NULL;
}

static struct adapter *open_server(struct engine *engine, const struct adapter_config *self,
                                   struct diag *diag)
{
    struct http_server *server = NEW(struct http_server);
    *server = (struct http_server){
        .engine = engine,
        .config = self,
        .settings = self->settings,
        .started = clock_now(),
        .history = history_new(engine, &server->counts.history_evictions),
        .observer = {.reconfigured = on_reconfigured, .context = server},
    };
    gethostname(server->own_name, sizeof server->own_name - 1);
    engine_observe(engine, &server->observer);
    counters_add(&engine_loop(engine)->counters, &server->counter_set, "http", self->label,
                 counters, &server->counts);
    if (http_connections_open(server, diag) && read_token(self, server->token, diag))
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
    {"http-paths", http_print_routes},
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
