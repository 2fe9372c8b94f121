/* The protocol with one client, without its socket: requests in, and messages out. */
#pragma once

#include "adapters/epics/replies.h"
#include "adapters/epics/server.h"

enum { EPICS_MAX_REQUEST = 16 << 10 };

enum epics_session_state {
    EPICS_IDLE,    /* it waits for a request, or for `wake` */
    EPICS_BLOCKED, /* it waits for room for replies */
    EPICS_OVER,    /* the client does not speak the protocol, and has been told so */
};

struct epics_session;

/* Borrows all its arguments. `wake` is fired when epics_session_work has something new to do. */
struct epics_session *epics_session_new(struct epics_server *server, struct reply_queue *replies,
                                        const char *peer, struct timer *wake);
void epics_session_free(struct epics_session *session);

/* Serves the requests in `bytes` and sends what is due, in turns, while replies have room. */
enum epics_session_state epics_session_work(struct epics_session *session, const uint8_t *bytes,
                                            size_t length, size_t *used);

/* Tells the client of names that are gone, and of other access rights. */
void epics_session_follow_reload(struct epics_session *session);

bool epics_session_has_names(const struct epics_session *session);
