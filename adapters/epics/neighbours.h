/* Keeps the other servers of this host within reach of clients that search at 127.0.0.1.
 *
 * Of the sockets that share a port, the kernel gives such a search only to the one that is bound to
 * that very address. An IOC is bound to every address, so it would never hear one again. We pass
 * them on as broadcasts on loopback, and hand the answers back. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/net.h"

struct neighbours;

/* Answers go back through `fd`, which is bound to `listen`. NULL unless that is 127.0.0.1. */
struct neighbours *neighbours_new(struct loop *loop, const struct endpoint *listen, int fd);
void neighbours_free(struct neighbours *neighbours);

/* Changes the datagram. */
void neighbours_ask(struct neighbours *neighbours, uint8_t *datagram, size_t length,
                    const struct endpoint *client);

/* Whether a datagram from there is our own question, which we hear too. */
bool neighbours_asked_from(const struct neighbours *neighbours, const struct endpoint *peer);
