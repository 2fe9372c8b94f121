/* The networks of this machine that a listening address serves. */
#pragma once

#include "gateway/base/net.h"

enum { MAX_NETWORKS = 32 };

/* Fills `out` with their broadcast addresses, and returns how many there are. The wildcard serves
 * all. Loopback has a broadcast address too, which reaches no other machine. */
size_t broadcast_addresses(const struct endpoint *listen, struct in_addr out[MAX_NETWORKS]);
