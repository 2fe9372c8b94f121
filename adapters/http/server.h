/* What the files of the HTTP adapter share: one server and its clients. */
#pragma once

#include <event2/buffer.h>
#include <event2/http.h>
#include <event2/keyvalq_struct.h>

#include "adapters/http/guard.h"
#include "gateway/base/admission.h"
#include "gateway/base/throttle.h"
#include "gateway/engine/operations.h"

struct http_settings {
    struct endpoint listen;
    struct host_list hosts;
    const char *token, *token_file;
    uint32_t max_clients;
    nanos timeout;
};

struct http_counts {
    struct admission_counts clients;
    uint64_t accept_failures, timeouts, overruns;
    uint64_t requests, malformed, bad_requests, foreign_requests, bad_tokens, replies_abandoned;
    uint64_t history_evictions;
};

/* One connection. It has at most one request that is being answered. */
struct http_client {
    struct http_server *server;
    TAILQ_ENTRY(http_client) entry;
    struct client_slot slot;
    struct bufferevent *stream;
    struct evhttp_connection *connection; /* NULL until it is admitted */
    struct endpoint peer;
    struct timer *deadline;
    nanos awaited_since;
    bool overrun;   /* it sent too much, and is about to be closed */
    bool answering; /* from a request until the last byte of its reply has gone */

    struct evhttp_request *request; /* NULL between requests */
    struct evkeyvalq query;
    char name[MAX_NAME + 1]; /* of the channel, instrument or driver in the path */
    struct listing *listing;
    struct image *wanted_image;
    struct history_call *history_call;

    struct caller *caller;
    enum { ANSWER_WITH_BYTES, ANSWER_WITH_CHANNELS } answer;
};

TAILQ_HEAD(http_clients, http_client);

enum { SENT_IMAGES = 4 };

struct sent_image {
    char instrument[MAX_NAME + 1];
    struct image *image; /* or NULL */
};

struct http_server {
    LIST_ENTRY(http_server) entry;
    struct engine *engine;
    const struct adapter_config *config;
    const struct http_settings *settings;
    char token[TOKEN_SIZE]; /* "" if there is none */
    char own_name[HOST_SIZE];
    nanos started;

    struct evhttp *evhttp;
    int port;
    struct evconnlistener *listener;
    struct timer *accept_pause;
    bool accept_failing;
    struct event *arrival;
    struct admission *admission;
    struct http_clients arriving, clients; /* the second with the least recently used first */
    struct throttle accept_log, foreign_log, token_log;

    TAILQ_HEAD(, listing) ready_listings;
    struct timer *pump;
    struct encoding *encoding;                  /* on the worker thread, or NULL */
    struct sent_image sent_images[SENT_IMAGES]; /* the latest first */
    struct history *history;
    struct observer observer;

    struct http_counts counts;
    struct counter_set counter_set;
};

/* connections.c */

/* False, with an error in `diag`, if the port cannot be had. Close them in either case. */
bool http_connections_open(struct http_server *server, struct diag *diag);
void http_connections_close(struct http_server *server);

/* Closes the connection unless it has moved on within the section's `timeout`. */
void http_client_await(struct http_client *client);

/* Forgets the request and all that was kept for it. Returns it, to be completed. */
struct evhttp_request *http_client_finish(struct http_client *client);

/* routes.c */

/* Answers the client's request, at once or later. */
void http_route(struct http_client *client);
void http_print_routes(FILE *out);
