/* The HTTP server and its connections: who gets one, for how long, and how much they may send.
 *
 * The adapter's files use each other in one direction. http.c routes a request to one of the
 * handlers in handlers.h, those answer through reply.h, and that uses this. */
#pragma once

#include <event2/buffer.h>
#include <event2/http.h>
#include <event2/keyvalq_struct.h>

#include "adapters/http/auth.h"
#include "gateway/base/admission.h"
#include "gateway/base/log.h"
#include "gateway/engine/operations.h"

struct http_settings {
    struct endpoint listen;
    struct http_host_list hosts;
    const char *token, *token_file;
    char file_token[TOKEN_SIZE]; /* "" unless that file has one */
    int token_error;             /* of reading it */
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
    nanos waiting_since;
    bool overrun;   /* it sent too much, and is about to be closed */
    bool answering; /* from a request until the last byte of its reply has gone */

    struct evhttp_request *request; /* NULL between requests */
    struct evkeyvalq query;
    char name[MAX_NAME + 1]; /* of the channel, instrument or driver in the path */
    struct http_listing *listing;
    struct image *wanted_image;
    struct history_call *history_call;

    struct caller *caller;
    enum { ANSWER_WITH_BYTES, ANSWER_WITH_CHANNELS } answer;
};

TAILQ_HEAD(http_clients, http_client);

struct http_server {
    LIST_ENTRY(http_server) entry;
    struct engine *engine;
    const struct adapter_config *config;
    const struct http_settings *settings;
    char token[TOKEN_SIZE];      /* "" if there is none */
    char next_token[TOKEN_SIZE]; /* from a reload that is being prepared */
    char own_name[HOST_SIZE];

    /* Answers the client's request, at once or later. */
    void (*serve_request)(struct http_client *client);
    /* Frees what a handler kept for the request, once that has ended in any way. */
    void (*release_request)(struct http_client *client);

    struct evhttp *evhttp;
    int port;
    struct evconnlistener *listener;
    struct timer *accept_pause;
    bool accept_failing;
    struct event *arrival;
    struct admission *admission;
    struct http_clients arriving, clients; /* the second with the least recently used first */
    struct throttle accept_log, foreign_log, token_log;

    TAILQ_HEAD(, http_listing) ready_listings;
    struct timer *listing_timer;
    struct http_images *images;
    struct history *history;
    struct observer observer;

    struct http_counts counts;
    struct counter_set counter_set;
};

/* False, with an error in `diag`, if the port cannot be had. Close it in either case. */
bool http_server_open(struct http_server *server, struct diag *diag);
void http_server_close(struct http_server *server);

/* Closes the connection unless it makes progress within the section's `timeout`. */
void http_client_restart_timeout(struct http_client *client);

/* Forgets the request and all that was kept for it. Returns it, to be completed. */
struct evhttp_request *http_client_finish(struct http_client *client);
