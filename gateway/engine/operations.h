/* The operations, with their one access check. An adapter only translates. */
#pragma once

#include "gateway/engine/engine.h"
#include "proto/operation.h"

/* One requester, such as a mailbox. It has one operation at a time and holds its last result.
 * `keep` reserves a driver for the same caller. */
struct caller;

/* `bus` gives the access, read at each request, and names the origin in the log. `finished`, which
 * may be NULL, is called when an operation that was pending ends: later, never from inside
 * caller_start. It may start the next one or free the caller. */
struct caller *caller_new(struct engine *engine, const struct adapter_config *bus,
                          void (*finished)(void *context), void *context);

/* An operation that is running goes on, but its result is dropped. A queued one never runs. */
void caller_free(struct caller *caller);

/* Returns RESULT_PENDING or the final code, and forgets the last result. While an operation is
 * pending it returns RESULT_BUSY and changes nothing. `peer` tells the log who asked, such as an
 * address or "mailbox 2". Every pending operation ends within a bounded time. */
enum result_code caller_start(struct caller *caller, const struct operation *operation,
                              const char *peer);

/* The same, with a `note` for the journal on why it is done; "" for none. */
enum result_code caller_start_with_note(struct caller *caller, const struct operation *operation,
                                        const char *peer, const char *note);

/* RESULT_IDLE before the first operation. */
enum result_code caller_code(const struct caller *caller);

/* Valid until the next caller_start. Empty while pending. */
const uint8_t *caller_result(const struct caller *caller, size_t *length);

/* Whether the last operation was an acquire that gave new readings, good or not. */
bool caller_has_measured(const struct caller *caller);

/* Why the last operation was not done, in plain words; otherwise "". */
const char *caller_cause(const struct caller *caller);

/* RESULT_DONE if the operation is well formed and allowed; otherwise RESULT_BAD_REQUEST or
 * RESULT_NOT_ALLOWED. Does nothing. */
enum result_code operation_check(const struct engine *engine, enum access access,
                                 const struct operation *operation);

/* Acquires with no one waiting for the result; source_status.requested shows the progress.
 * Returns what operation_check does. Requests that meet before a measurement begins share it. */
enum result_code operation_trigger(struct engine *engine, enum access access, uint32_t instrument);

/* For the engine, which passes the three calls that take an engine on to these. */

struct operation_context;

struct operation_counts {
    uint64_t operations, refused_operations, failed_operations, quiet_log_lines;
};

/* `context` and `counts` must outlive it. It is freed after every caller, and their steps. */
struct operations *operations_new(struct loop *loop, const struct operation_context *context,
                                  bool logs, struct operation_counts *counts);
void operations_free(struct operations *operations);

struct caller *operations_add_caller(struct operations *operations,
                                     const struct adapter_config *bus,
                                     void (*finished)(void *context), void *context);
enum result_code operations_check(const struct operations *operations, enum access access,
                                  const struct operation *operation);
enum result_code operations_trigger(struct operations *operations, enum access access,
                                    uint32_t number);

/* Tells the owners of operations that have ended now, rather than on the loop's next turn. */
void operations_announce(struct operations *operations);

/* From now on every operation is refused as busy. */
void operations_close(struct operations *operations);
