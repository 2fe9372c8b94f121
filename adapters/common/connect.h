/* A blocking connection, for the commands that are clients. */
#pragma once

#include <stdint.h>

/* Returns a socket on which nothing waits longer than `seconds`; or -1, and why in `*cause`. */
int connect_to(const char *host, uint16_t port, int seconds, const char **cause);
