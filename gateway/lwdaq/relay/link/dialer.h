/* Connects to a relay without blocking. Names are looked up on a thread. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/config/driver.h"

/* What the links of all relays share. */
struct link_context {
    struct loop *loop;
    /* Returns a connection to a simulated relay, or -1 and errno. */
    int (*connect_simulated)(void *simulation, const struct relay_config *relay);
    void *simulation;
    FILE *trace;        /* or NULL */
    const void *traced; /* the connection that the last line of the trace was about */
};

struct dialer;

/* `done` gets the socket, or -1 and the cause. It is never called from inside dialer_start. */
struct dialer *dialer_new(struct link_context *shared,
                          void (*done)(void *context, int fd, const char *cause), void *context);
void dialer_free(struct dialer *dialer);

/* Ends within two seconds. */
void dialer_start(struct dialer *dialer, const struct relay_config *relay);
void dialer_cancel(struct dialer *dialer);
