/* What the Modbus, SEDAC and TRX adapters share: the register map filled from the engine, served
 * over TCP or a serial device, with its keys and checks. Each adapter adds only its protocol. */
#pragma once

#include "adapters/common/registers/map.h"
#include "gateway/base/stream_server.h"
#include "proto/word_order.h"

/* The registers of one adapter section, with that section's own mailboxes. */

struct register_space *registers_new(struct engine *engine, const struct adapter_config *bus,
                                     enum word_order order, struct value_format values);
void registers_free(struct register_space *space);

/* One snapshot. Gaps read 0. Pages differ only in which channels they hold. */
void registers_read(const struct register_space *space, uint32_t page, uint32_t first,
                    uint32_t count, uint16_t *words);

enum register_write_result {
    WRITE_DONE,
    WRITE_NOT_WRITABLE, /* at least one of the addresses */
    WRITE_BUSY,         /* a new tag, while the mailbox's operation is pending */
};

/* Stores all of at least one word, or none. What `access` forbids shows in the mailbox's code.
 * `peer` tells the log who asked. */
enum register_write_result registers_write(struct register_space *space, uint32_t first,
                                           uint32_t count, const uint16_t *words, const char *peer);

/* The server. */

/* An adapter's settings are this struct, or begin with it. */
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

/* Also warns if there are channels beyond the first `max_channels`. */
void register_server_check(const struct adapter_config *self, const struct config *config,
                           uint32_t max_channels, struct diag *diag);

/* An adapter is this struct, or begins with it, so that register_server_close and
 * register_server_health can be its hooks. */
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
