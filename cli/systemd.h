/* Tells systemd that the gateway is ready and that its loop still turns. Without systemd, these do
 * nothing. The protocol is one datagram a message, which is not worth a library on a small box. */
#pragma once

#include "gateway/base/loop.h"

/* `state` is a string constant, such as "READY=1". Never blocks: if systemd's socket is full, the
 * message waits and is sent again from the loop that systemd_start is given. */
void systemd_notify(const char *state);

/* Starts the timers that feed the watchdog and send waiting messages. There may be only one. */
void systemd_start(struct loop *loop);

/* Blocks for up to half a second if messages still wait. */
void systemd_stop(void);
