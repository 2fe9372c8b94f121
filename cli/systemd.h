/* Tells systemd that the gateway is ready and that its loop still turns. Without systemd, these do
 * nothing. The protocol is one datagram a message, which is not worth a library on a small box. */
#pragma once

#include "gateway/base/loop.h"

void supervisor_tell(const char *state);

/* The timer that feeds the watchdog, for the caller to free; NULL if there is no watchdog. */
struct watchdog *watchdog_start(struct loop *loop);
void watchdog_stop(struct watchdog *watchdog);
