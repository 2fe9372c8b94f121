/* A non-blocking socket with an output queue. Its owner bounds that queue by watching
 * socket_unsent. */
#pragma once

#include <sys/types.h>

#include "gateway/base/loop.h"

struct buffered_socket;

/* Owns `fd`. `ready` is called when there is input, when queued output has gone, and when the
 * peer hangs up. It may free the socket. */
struct buffered_socket *socket_new(struct loop *loop, int fd, void (*ready)(void *context),
                                   void *context);
void socket_free(struct buffered_socket *sock);

/* Frees it with a TCP reset, which reaches even a peer that has stopped reading. */
void socket_reset(struct buffered_socket *sock);

/* The number of bytes read; 0 if there are none yet; -1 at the end of the input. */
ssize_t socket_read(struct buffered_socket *sock, void *bytes, size_t size);

/* While input is not wanted, `ready` is not called for it. */
void socket_want_input(struct buffered_socket *sock, bool wanted);
bool socket_wants_input(const struct buffered_socket *sock);

/* Sends an acknowledgement now, for a peer that holds back small writes until it has one. */
void socket_acknowledge(struct buffered_socket *sock);

/* Queues bytes until socket_flush. Once a write has failed, they are discarded. */
void socket_write(struct buffered_socket *sock, const void *bytes, size_t length);
void socket_flush(struct buffered_socket *sock);
size_t socket_unsent(const struct buffered_socket *sock);

/* True once the peer is known to send no more, though input may still wait to be read. */
bool socket_hung_up(const struct buffered_socket *sock);

/* True if the peer has gone altogether, as after a reset, and not merely closed its side. */
bool socket_was_reset(const struct buffered_socket *sock);

/* The errno of a failed read or write; otherwise 0. */
int socket_error(const struct buffered_socket *sock);
