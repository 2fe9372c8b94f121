/* The callers of operations.h: where an operation is checked, logged and counted, and its result
 * kept. Carrying it out is execution.h's part. */
#pragma once

#include "gateway/engine/operating/operation_types.h"
#include "gateway/engine/operations.h"

struct operation_counts {
    uint64_t operations, refused_operations, failed_operations, quiet_log_lines;
};

struct callers *callers_new(struct operated operated, struct operation_counts *counts);

/* Every caller must have been freed, and its step have ended. */
void callers_free(struct callers *callers);

/* As caller_new and operation_trigger. */
struct caller *callers_add(struct callers *callers, const struct adapter_config *bus,
                           void (*finished)(void *context), void *context);
enum result_code callers_trigger(struct callers *callers, enum access access, uint32_t instrument);

/* Tells the owners of operations that have ended now, rather than on the loop's next turn. */
void callers_announce(struct callers *callers);

/* From now on every operation is refused as busy. */
void callers_close(struct callers *callers);
