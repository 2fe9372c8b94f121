/* What the adapters onto the register space share: their keys, their checks, and a register space
 * served over TCP or a serial device. Each adds only its protocol. */
#pragma once

#include "adapters/common/registers/space.h"
#include "gateway/base/stream_server.h"

/* Such an adapter's settings are this struct, or begin with it. */
struct register_settings {
    struct stream_settings streams;
    enum word_order word_order;
    struct value_format values;
};

#define REGISTER_KEY(name, field, kind) NAMED_KEY(name, struct register_settings, field, kind)

/* The rows of a key table for struct register_settings, with the defaults that differ by bus. */
/* clang-format off */
#define REGISTER_KEYS(clients, timeout, speed, check_bit)                                          \
    {REGISTER_KEY("listen", streams.listen, key_listen), .doc = "Serves TCP clients here"},        \
    {REGISTER_KEY("max_clients", streams.max_clients, key_integer), .fallback = (clients),         \
     .min = 1, .max = MAX_CLIENTS_LIMIT,                                                        \
     .doc = "At this many, an idle client is closed to let a new one in"},                         \
    {REGISTER_KEY("idle_timeout", streams.idle_timeout, key_duration), .fallback = (timeout),      \
     .min = 0.1, .max = 86400, CHOICES("never"),                                                   \
     .doc = "Closes a client that has made no request for this long"},                             \
    {REGISTER_KEY("serial", streams.serial.path, key_path), .doc = "Serves this serial device"},   \
    {REGISTER_KEY("baud", streams.serial.baud, key_integer), .fallback = (speed), .min = 300,      \
     .max = 4000000, .doc = "One of the standard rates; there are always eight data bits"},        \
    {REGISTER_KEY("parity", streams.serial.parity, key_choice), .fallback = (check_bit),           \
     .choices = parity_names, .doc = "Of each character"},                                         \
    {REGISTER_KEY("stop_bits", streams.serial.stop_bits, key_integer), .fallback = "1", .min = 1,  \
     .max = 2, .doc = "After each character"},                                                     \
    {REGISTER_KEY("word_order", word_order, key_choice), .fallback = "ABCD",                       \
     .choices = word_order_names, .doc = "Of every 32-bit field; A is the highest byte"}
/* clang-format on */

/* Also warns if there are channels beyond the first `reach`. */
void register_server_check(const struct adapter_config *self, const struct config *config,
                           uint32_t reach, struct diag *diag);

/* Such an adapter is this struct, or begins with it, so that it can use the last two calls as its
 * kind's hooks. */
struct register_server {
    struct engine *engine;
    const struct adapter_config *config;
    struct register_space *space;
    struct stream_server *streams;
};

/* False, with an error in `diag` and nothing to close, on failure. */
bool register_server_open(struct register_server *server, struct engine *engine,
                          const struct adapter_config *self, const struct stream_protocol *tcp,
                          const struct stream_protocol *serial, struct diag *diag);

/* Frees the adapter too. */
void register_server_close(struct adapter *adapter);
bool register_server_health(const struct adapter *adapter, char *text, size_t size);

/* Where a client on this machine connects. False if the section has no `listen`. */
bool register_server_local_address(const struct adapter_config *self, struct endpoint *address);
