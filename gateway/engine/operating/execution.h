/* Carries out one caller's operations, one at a time. For those that are a step on a driver, it
 * queues the step. */
#pragma once

#include "gateway/engine/operating/operation_types.h"

/* Each operation that begins ends `waiter`, perhaps before execution_start returns. */
struct execution *execution_new(const struct operated *operated, struct waiter *waiter);

/* A step on the wire goes on unheard; one that is still queued is dropped. */
void execution_free(struct execution *execution);

/* Takes an operation that operation_refusal has passed. RESULT_PENDING if it has begun. */
struct outcome execution_start(struct execution *execution, const struct operation *operation);

/* After a refusal the caller may try again, and must then learn that its drivers were let go. */
void execution_break_sequence(struct execution *execution);
