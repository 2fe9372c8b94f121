/* The conversation with one client, without its socket: requests in, and messages out. */
#pragma once

#include "adapters/epics/replies.h"
#include "adapters/epics/service.h"

enum { SESSION_MAX_REQUEST = 16 << 10 };

enum session_state {
    SESSION_IDLE,    /* it waits for a request, or for `wake` */
    SESSION_BLOCKED, /* it waits for room for replies */
    SESSION_OVER,    /* the client does not speak the protocol, and has been told so */
};

struct session;

/* Borrows all its arguments. `wake` is fired when session_work has something new to do. */
struct session *session_new(struct service *service, struct replies *replies, const char *peer,
                            struct timer *wake);
void session_free(struct session *session);

/* Serves the requests in `bytes` and sends what is due, in turns, while replies have room. */
enum session_state session_work(struct session *session, const uint8_t *bytes, size_t length,
                                size_t *used);

/* Tells the client of names that are gone, and of other access rights. */
void session_follow_reload(struct session *session);

bool session_has_names(const struct session *session);
