/* Serves a protocol to TCP clients, on a serial device, or both.
 *
 * A new client is always let in: at `max_clients` a silent or idle one is closed. A serial device
 * that is missing or unplugged is tried again until it is back. */
#pragma once

#include "gateway/base/admission.h"
#include "gateway/base/serial.h"
#include "gateway/base/stream.h"

struct stream_settings {
    struct endpoint listen; /* length 0: none */
    uint32_t max_clients;
    nanos idle_timeout; /* or NEVER */
    struct serial_settings serial;
};

/* What it points to must outlive the server. */
struct stream_server_options {
    const char *group, *label; /* of its counters; the label also begins its log lines */
    const struct stream_settings *settings;
    const struct cidr_list *allow;
    unsigned line; /* of `listen` */
    struct stream_protocol tcp, serial;
};

/* NULL, with an error in `diag`, if the port cannot be opened. */
struct stream_server *stream_server_open(struct loop *loop,
                                         const struct stream_server_options *options,
                                         struct diag *diag);
void stream_server_close(struct stream_server *server);

/* One line on how it is doing. False while its serial device is not open. */
bool stream_server_health(const struct stream_server *server, char *text, size_t size);
