/* Reads a request and sends its reply, whole or as a listing. Each function that sends a whole
 * reply ends the request, and may free the client. */
#pragma once

#include <cjson/cJSON.h>

#include "adapters/http/server.h"

enum {
    HTTP_UNAUTHORIZED = 401,
    HTTP_FORBIDDEN = 403,
    HTTP_BAD_GATEWAY = 502,
    HTTP_GATEWAY_TIMEOUT = 504
};

#define JSON_TYPE "application/json"

/* A header of the request, or NULL. */
const char *request_header(const struct http_client *client, const char *name);

/* A parameter of the query, or "". */
const char *request_parameter(const struct http_client *client, const char *name);

/* Leaves `number` alone if the parameter is absent. False if it is no number. */
bool request_number(const struct http_client *client, const char *name, double *number);

/* What the path names. If there is no such thing, these answer 404 and return NULL. */
const struct channel *requested_channel(struct http_client *client);
const struct source_config *requested_instrument(struct http_client *client);
const struct driver_config *requested_driver(struct http_client *client);

void reply_header(struct http_client *client, const char *name, const char *value);

void reply_bytes(struct http_client *client, const char *type, const void *bytes, size_t length);

/* Frees `json`. */
void reply_json(struct http_client *client, int status, cJSON *json);

/* {"error": "cause; remedy"} */
void reply_error(struct http_client *client, int status, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Appends `json`, and frees it. */
void write_json(struct evbuffer *out, cJSON *json);

enum { ESCAPED_SIZE = 2 * 80 };

/* A name or unit as it may stand between double quotes, in JSON and in a metric's label alike.
 * Returns `out`. */
const char *escape_quoted(const char *text, char out[ESCAPED_SIZE]);

/* A listing is a reply that may be too large to make at once. It is made a slice at a time: one
 * slice in a turn of the loop, however many clients wait, and the next only once the client has
 * taken the last. A reload may come between two steps, so they keep numbers, never pointers. */
struct http_listing;

/* One part of the reply: `before`, then steps 0, 1, 2... until one returns false, then `after`.
 * Each may be NULL. A step should take only a few microseconds. */
struct http_listing_part {
    const char *before;
    bool (*step)(struct http_listing *listing, uint32_t index);
    const char *after;
    const void *detail; /* for a step that serves several parts */
};

struct http_listing {
    struct http_client *client;
    const struct engine *engine;
    struct evbuffer *out;
    const struct http_listing_part *part, *end;
    uint32_t index;
    uint32_t rows; /* of this part so far */
    void *state;   /* the steps' own */

    int status;
    const char *type;
    bool begun, ready;
    TAILQ_ENTRY(http_listing) entry;
};

/* The listing takes `state`, which is NULL or one block of the heap. */
void listing_start(struct http_client *client, int status, const char *type,
                   const struct http_listing_part *parts, size_t part_count, void *state);

/* Writes what comes before an item of a JSON array. */
void listing_next_row(struct http_listing *listing);

/* Whether the query has no `match`, or one that fits the name of the channel or its instrument. */
bool listing_wants(const struct http_listing *listing, const struct channel_config *channel);

/* Frees the client's listing, if it has one. */
void listing_cancel(struct http_client *client);

/* Call this before the server opens. Closing the server frees the timer. */
void listings_open(struct http_server *server);
