/* Whole replies. Each function that sends one ends the request, and may free the client. */
#pragma once

#include <cjson/cJSON.h>

#include "adapters/http/server.h"

enum { HTTP_UNAUTHORIZED = 401, HTTP_FORBIDDEN = 403, HTTP_BAD_GATEWAY = 502, HTTP_TOO_LATE = 504 };

#define JSON_TYPE "application/json"

/* A header of the request, or NULL. */
const char *request_header(const struct http_client *client, const char *name);

/* A parameter of the query, or "". */
const char *request_parameter(const struct http_client *client, const char *name);

void reply_header(struct http_client *client, const char *name, const char *value);

/* Adds the headers that every reply has. */
void reply_prepare(struct http_client *client, int status, const char *type);

/* Empties `body`. */
void reply_buffer(struct http_client *client, int status, const char *type, struct evbuffer *body);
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
const char *escape(const char *text, char out[ESCAPED_SIZE]);
