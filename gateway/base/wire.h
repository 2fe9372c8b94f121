/* A non-blocking socket with an output queue. Its owner bounds that queue by watching
 * wire_unsent. */
#pragma once

#include <sys/types.h>

#include "gateway/base/loop.h"

struct wire;

/* Owns `fd`. `ready` is called when there is input, when queued output has gone, and when the
 * peer hangs up. It may free the wire. */
struct wire *wire_new(struct loop *loop, int fd, void (*ready)(void *context), void *context);
void wire_free(struct wire *wire);

/* Frees it with a TCP reset, which reaches even a peer that has stopped reading. */
void wire_reset(struct wire *wire);

/* The number of bytes read; 0 if there are none yet; -1 at the end of the input. */
ssize_t wire_read(struct wire *wire, void *bytes, size_t size);

/* While input is not wanted, `ready` is not called for it. */
void wire_want_input(struct wire *wire, bool wanted);

/* Sends an acknowledgement now, for a peer that holds back small writes until it has one. */
void wire_acknowledge(struct wire *wire);

/* Queues bytes until wire_flush. Once a write has failed, they are discarded. */
void wire_write(struct wire *wire, const void *bytes, size_t length);
void wire_flush(struct wire *wire);
size_t wire_unsent(const struct wire *wire);

/* True once the peer is known to send no more, though input may still wait to be read. */
bool wire_hung_up(const struct wire *wire);

/* True if the peer has gone altogether, as after a reset, and not merely closed its side. */
bool wire_was_reset(const struct wire *wire);

/* The errno of a failed read or write; otherwise 0. */
int wire_error(const struct wire *wire);
