/* The TCP ports that this process listens on. A reload claims those that it will need before it
 * closes anything, so that opening them afterwards cannot fail. For the loop's thread only. */
#pragma once

#include "gateway/base/diag.h"
#include "gateway/base/net.h"

/* A non-blocking socket that listens at `at`; or -1, with an error at `line`. */
int port_open(const struct endpoint *at, unsigned line, struct diag *diag);
void port_close(int fd);

/* Holds the port for the next port_open. An open port that is in its way is taken to be about to
 * close, and goes on serving meanwhile. False, with an error at `line`, if it cannot be had. */
bool port_claim(const struct endpoint *at, unsigned line, struct diag *diag);

/* Lets go of the claims that were not opened. */
void ports_drop_claims(void);
