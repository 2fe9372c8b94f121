/* A TCP listener that survives running out of descriptors. Servers use it through admission.h. */
#pragma once

#include "gateway/base/diag.h"
#include "gateway/base/loop.h"
#include "gateway/base/net.h"

struct listener;

struct listener_options {
    const struct endpoint *at;
    unsigned line; /* where an error points */
    /* Owns `fd`, which is non-blocking and has no Nagle delay. Returns whether `allow` lists it. */
    bool (*accepted)(void *context, int fd, const struct endpoint *peer);
    void *context;
};

/* NULL, with an error in `diag`, if the port cannot be opened. */
struct listener *listener_open(struct loop *loop, const struct listener_options *options,
                               struct diag *diag);
void listener_close(struct listener *listener);

/* The TCP ports that this process listens on. A reload claims those that it will need before it
 * closes anything, so that opening them afterwards cannot fail. For the loop's thread only. */

/* A non-blocking socket that listens at `at`; or -1, with an error at `line`. */
int port_open(const struct endpoint *at, unsigned line, struct diag *diag);
void port_close(int fd);

/* Reserves the port for the next port_open. If one of our open ports overlaps it, that one is
 * expected to close first, and serves until then. False, with an error at `line`, on failure. */
bool port_claim(const struct endpoint *at, unsigned line, struct diag *diag);

/* Releases the claimed ports that were not opened. */
void ports_drop_claims(void);
