#include "adapters/http/listing.h"

#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>

enum { SLICE_BYTES = 32 * 1024, STEPS_BETWEEN_CLOCKS = 8 };
#define SLICE_TIME (500 * MICROSECOND)

static void make_ready(struct listing *listing)
{
    struct http_server *server = listing->client->server;
    if (!listing->ready)
        TAILQ_INSERT_TAIL(&server->ready_listings, listing, entry);
    listing->ready = true;
    timer_at(server->pump, 0);
}

void listing_start(struct http_client *client, int status, const char *type,
                   const struct listing_part *parts, size_t part_count, void *state)
{
    struct listing *listing = NEW(struct listing);
    *listing = (struct listing){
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

void listing_free(struct listing *listing)
{
    if (!listing)
        return;
    if (listing->ready)
        TAILQ_REMOVE(&listing->client->server->ready_listings, listing, entry);
    evbuffer_free(listing->out);
    free(listing->state);
    free(listing);
}

static void write_text(struct listing *listing, const char *text)
{
    if (text)
        evbuffer_add(listing->out, text, strlen(text));
}

void listing_next_row(struct listing *listing)
{
    write_text(listing, listing->rows++ ? ",\n" : "\n");
}

bool listing_wants(const struct listing *listing, const struct channel_config *channel)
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

static void take_step(struct listing *listing)
{
    const struct listing_part *part = listing->part;
    if (listing->index == 0)
        write_text(listing, part->before);
    if (part->step && part->step(listing, listing->index++))
        return;
    write_text(listing, part->after);
    listing->part++;
    listing->index = listing->rows = 0;
}

static bool slice_is_full(const struct listing *listing)
{
    return evbuffer_get_length(listing->out) >= SLICE_BYTES;
}

static void fill_slice(struct listing *listing)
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

static void begin_chunks(struct listing *listing)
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

static void send_slice(struct listing *listing)
{
    struct http_client *client = listing->client;
    if (!listing->begun)
        begin_chunks(listing);
    evhttp_send_reply_chunk_with_cb(client->request, listing->out, on_slice_taken, client);
    http_client_await(client);
}

static void send_rest(struct listing *listing)
{
    struct http_client *client = listing->client;
    if (listing->begun) {
        evhttp_send_reply_chunk(client->request, listing->out);
        evhttp_send_reply_end(http_client_finish(client));
        return;
    }
    struct evbuffer *body = must(evbuffer_new());
    evbuffer_add_buffer(body, listing->out);
    reply_buffer(client, listing->status, listing->type, body);
    evbuffer_free(body);
}

void listing_pump(void *context)
{
    struct http_server *server = context;
    struct listing *listing = TAILQ_FIRST(&server->ready_listings);
    if (!listing)
        return;
    TAILQ_REMOVE(&server->ready_listings, listing, entry);
    listing->ready = false;
    if (!TAILQ_EMPTY(&server->ready_listings))
        timer_at(server->pump, 0);

    fill_slice(listing);
    if (listing->part == listing->end)
        send_rest(listing);
    else if (slice_is_full(listing))
        send_slice(listing);
    else
        make_ready(listing);
}
