#include "adapters/http/reply.h"

#include <fnmatch.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/rehearsal.h"
#include "proto/bytes.h"

/* Otherwise cJSON would leave out each field that it had no memory for. This runs before main, and
 * so holds for `lwgate get` and `lwgate watch` too. */
__attribute__((constructor)) static void set_cjson_allocator(void)
{
    cJSON_InitHooks(&(cJSON_Hooks){xmalloc, free});
}

const char *request_header(const struct http_client *client, const char *name)
{
    return evhttp_find_header(evhttp_request_get_input_headers(client->request), name);
}

const char *request_parameter(const struct http_client *client, const char *name)
{
    const char *value = evhttp_find_header(&client->query, name);
    return value ? value : "";
}

static const struct config *config_of(const struct http_client *client)
{
    return engine_config(client->server->engine);
}

static const void *or_not_found(struct http_client *client, const char *kind, const void *found)
{
    if (!found)
        reply_error(client, HTTP_NOTFOUND, "there is no %s '%s'; /api/%ss lists them", kind,
                    client->name, kind);
    return found;
}

const struct source_config *requested_instrument(struct http_client *client)
{
    return or_not_found(client, "instrument", config_find_source(config_of(client), client->name));
}

bool request_number(const struct http_client *client, const char *name, double *number)
{
    const char *text = request_parameter(client, name);
    const char *rest = *text ? scan_real(text, number) : text;
    return rest && !*rest;
}

const struct channel *requested_channel(struct http_client *client)
{
    const struct channel_config *config =
        or_not_found(client, "channel", config_find_channel(config_of(client), client->name));
    return config ? engine_channel(client->server->engine, config->number) : NULL;
}

const struct driver_config *requested_driver(struct http_client *client)
{
    return or_not_found(client, "driver", config_find_driver(config_of(client), client->name));
}

void reply_header(struct http_client *client, const char *name, const char *value)
{
    evhttp_add_header(evhttp_request_get_output_headers(client->request), name, value);
}

/* Adds the headers that every reply has. */
static void reply_prepare(struct http_client *client, int status, const char *type)
{
    client->server->counts.bad_requests += status / 100 == 4;
    reply_header(client, "Content-Type", type);
    reply_header(client, "Cache-Control", "no-store");
    reply_header(client, "X-Content-Type-Options", "nosniff");
    reply_header(client, "Cross-Origin-Resource-Policy", "same-origin");
    if (rehearsal_folder())
        reply_header(client, "Lwgate-Rehearsal", "yes");
}

static struct evbuffer *reply_body(const struct http_client *client)
{
    return evhttp_request_get_output_buffer(client->request);
}

static void reply_send(struct http_client *client, int status, const char *type)
{
    reply_prepare(client, status, type);
    /* evhttp would send the body even so. */
    if (evhttp_request_get_command(client->request) == EVHTTP_REQ_HEAD)
        evbuffer_drain(reply_body(client), evbuffer_get_length(reply_body(client)));
    evhttp_send_reply(http_client_finish(client), status, NULL, NULL);
}

void reply_bytes(struct http_client *client, const char *type, const void *bytes, size_t length)
{
    evbuffer_add(reply_body(client), bytes, length);
    reply_send(client, HTTP_OK, type);
}

void write_json(struct evbuffer *out, cJSON *json)
{
    char *text = must(cJSON_PrintUnformatted(json));
    evbuffer_add(out, text, strlen(text));
    cJSON_free(text);
    cJSON_Delete(json);
}

void reply_json(struct http_client *client, int status, cJSON *json)
{
    write_json(reply_body(client), json);
    evbuffer_add(reply_body(client), "\n", 1);
    reply_send(client, status, JSON_TYPE);
}

void reply_error(struct http_client *client, int status, const char *format, ...)
{
    char text[400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    text_make_printable(text);
    cJSON *json = cJSON_CreateObject();
    cJSON_AddStringToObject(json, "error", text);
    reply_json(client, status, json);
}

const char *escape_quoted(const char *text, char out[ESCAPED_SIZE])
{
    size_t length = 0;
    for (; *text && length + 2 < ESCAPED_SIZE; text++) {
        if (*text == '"' || *text == '\\')
            out[length++] = '\\';
        out[length++] = (char)((unsigned char)*text < ' ' ? ' ' : *text);
    }
    out[length] = '\0';
    return out;
}

/* Listings */

enum { SLICE_BYTES = 32 * 1024, STEPS_BETWEEN_CLOCKS = 8 };
#define SLICE_TIME (500 * MICROSECOND)

static void make_ready(struct http_listing *listing)
{
    struct http_server *server = listing->client->server;
    if (!listing->ready)
        TAILQ_INSERT_TAIL(&server->ready_listings, listing, entry);
    listing->ready = true;
    timer_at(server->listing_timer, 0);
}

void listing_start(struct http_client *client, int status, const char *type,
                   const struct http_listing_part *parts, size_t part_count, void *state)
{
    struct http_listing *listing = NEW(struct http_listing);
    *listing = (struct http_listing){
        .client = client,
        .engine = client->server->engine,
        .out = must(evbuffer_new()),
        .part = parts,
        .end = parts + part_count,
        .state = state,
        .status = status,
        .type = type,
    };
    client->listing = listing;
    if (evhttp_request_get_command(client->request) == EVHTTP_REQ_HEAD)
        listing->part = listing->end;
    make_ready(listing);
}

void listing_cancel(struct http_client *client)
{
    struct http_listing *listing = client->listing;
    client->listing = NULL;
    if (!listing)
        return;
    if (listing->ready)
        TAILQ_REMOVE(&client->server->ready_listings, listing, entry);
    evbuffer_free(listing->out);
    free(listing->state);
    free(listing);
}

static void write_text(struct http_listing *listing, const char *text)
{
    if (text)
        evbuffer_add(listing->out, text, strlen(text));
}

void listing_next_row(struct http_listing *listing)
{
    write_text(listing, listing->rows++ ? ",\n" : "\n");
}

bool listing_wants(const struct http_listing *listing, const struct channel_config *channel)
{
    bool filtered = false;
    const struct evkeyval *parameter;
    TAILQ_FOREACH (parameter, &listing->client->query, next) {
        if (strcmp(parameter->key, "match") != 0)
            continue;
        if (fnmatch(parameter->value, channel->name, 0) == 0 ||
            fnmatch(parameter->value, channel->source->name, 0) == 0)
            return true;
        filtered = true;
    }
    return !filtered;
}

static void take_step(struct http_listing *listing)
{
    const struct http_listing_part *part = listing->part;
    if (listing->index == 0)
        write_text(listing, part->before);
    if (part->step && part->step(listing, listing->index++))
        return;
    write_text(listing, part->after);
    listing->part++;
    listing->index = listing->rows = 0;
}

static bool slice_is_full(const struct http_listing *listing)
{
    return evbuffer_get_length(listing->out) >= SLICE_BYTES;
}

static void fill_slice(struct http_listing *listing)
{
    nanos end = clock_now() + SLICE_TIME;
    for (unsigned steps = 1; listing->part < listing->end && !slice_is_full(listing); steps++) {
        take_step(listing);
        if (steps % STEPS_BETWEEN_CLOCKS == 0 && clock_now() >= end)
            return;
    }
}

static void on_slice_taken(struct evhttp_connection *connection, void *context)
{
    struct http_client *client = context;
    if (client->listing)
        make_ready(client->listing);
}

static void begin_chunks(struct http_listing *listing)
{
    struct http_client *client = listing->client;
    /* For an HTTP/1.0 client that asks for keep-alive, evhttp would send Content-Length: 0. */
    const char *connection = request_header(client, "Connection");
    if (connection && strncasecmp(connection, "keep-alive", strlen("keep-alive")) == 0)
        evhttp_remove_header(evhttp_request_get_input_headers(client->request), "Connection");
    reply_prepare(client, listing->status, listing->type);
    evhttp_send_reply_start(client->request, listing->status, NULL);
    listing->begun = true;
}

static void send_slice(struct http_listing *listing)
{
    struct http_client *client = listing->client;
    if (!listing->begun)
        begin_chunks(listing);
    evhttp_send_reply_chunk_with_cb(client->request, listing->out, on_slice_taken, client);
    http_client_restart_timeout(client);
}

static void send_rest(struct http_listing *listing)
{
    struct http_client *client = listing->client;
    if (listing->begun) {
        evhttp_send_reply_chunk(client->request, listing->out);
        evhttp_send_reply_end(http_client_finish(client));
        return;
    }
    evbuffer_add_buffer(reply_body(client), listing->out);
    reply_send(client, listing->status, listing->type);
}

static void continue_next_listing(void *context)
{
    struct http_server *server = context;
    struct http_listing *listing = TAILQ_FIRST(&server->ready_listings);
    if (!listing)
        return;
    TAILQ_REMOVE(&server->ready_listings, listing, entry);
    listing->ready = false;
    if (!TAILQ_EMPTY(&server->ready_listings))
        timer_at(server->listing_timer, 0);

    fill_slice(listing);
    if (listing->part == listing->end)
        send_rest(listing);
    else if (slice_is_full(listing))
        send_slice(listing);
    else
        make_ready(listing);
}

void listings_open(struct http_server *server)
{
    TAILQ_INIT(&server->ready_listings);
    server->listing_timer = timer_new(engine_loop(server->engine), continue_next_listing, server);
}
