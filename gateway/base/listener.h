/* A TCP listener that applies `allow` and survives running out of descriptors. Servers use it
 * through admission.h. */
#pragma once

#include "gateway/base/diag.h"
#include "gateway/base/loop.h"
#include "gateway/base/net.h"

enum { LISTENER_MAX_CLIENTS = 1000 };

struct listener;

struct listener_plan {
    const struct endpoint *at;
    const struct cidr_list *allow; /* read at each connection, so it must outlive the listener */
    unsigned line;                 /* where an error points */
    /* Owns `fd`, which is non-blocking and has no Nagle delay. */
    void (*accepted)(void *context, int fd, const struct endpoint *peer);
    void *context;
};

/* NULL, with an error in `diag`, if the port cannot be had. */
struct listener *listener_open(struct loop *loop, const struct listener_plan *plan,
                               struct diag *diag);
void listener_close(struct listener *listener);
