/* Brings back heads that hang, by cycling the power of the sockets in `recover_sockets`. */
#pragma once

#include "gateway/engine/operation_types.h"

/* `context` and `power_cycles`, which counts the tries, must outlive it. */
struct recovery *recovery_new(struct loop *loop, const struct operation_context *context,
                              uint64_t *power_cycles);

/* No step may be running on any relay. Takes NULL. */
void recovery_free(struct recovery *recovery);
