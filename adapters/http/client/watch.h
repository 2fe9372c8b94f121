/* Follows a running gateway: a live table on a terminal, and otherwise a line for each change. */
#pragma once

#include "adapters/http/client/remote.h"

/* Asks every `interval`, or as often as is cheap if that is 0, until `end` or a signal. Returns
 * the exit status. */
int remote_watch(const struct remote *remote, nanos interval, nanos end);
