/* A TCP listener that survives running out of descriptors. Servers use it through admission.h. */
#pragma once

#include "gateway/base/diag.h"
#include "gateway/base/loop.h"
#include "gateway/base/net.h"

struct listener;

struct listener_plan {
    const struct endpoint *at;
    unsigned line; /* where an error points */
    /* Owns `fd`, which is non-blocking and has no Nagle delay. Returns whether `allow` lists it. */
    bool (*accepted)(void *context, int fd, const struct endpoint *peer);
    void *context;
};

/* NULL, with an error in `diag`, if the port cannot be had. */
struct listener *listener_open(struct loop *loop, const struct listener_plan *plan,
                               struct diag *diag);
void listener_close(struct listener *listener);
