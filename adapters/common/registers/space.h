/* The register space of one adapter section: the map, filled from the engine, with the section's
 * own mailboxes. */
#pragma once

#include "adapters/common/registers/map.h"
#include "proto/word_order.h"

struct register_space *registers_new(struct engine *engine, const struct adapter_config *bus,
                                     enum word_order order, struct value_format values);
void registers_free(struct register_space *space);

/* One snapshot. Gaps read 0. Pages differ only in which channels they hold. */
void registers_read(const struct register_space *space, uint32_t page, uint32_t first,
                    uint32_t count, uint16_t *words);

enum write_outcome {
    WRITE_DONE,
    WRITE_NOT_WRITABLE, /* at least one of the addresses */
    WRITE_BUSY,         /* a new tag, while the mailbox's operation is pending */
};

/* Stores all of at least one word, or none. What `access` forbids shows in the mailbox's code.
 * `peer` tells the log who asked. */
enum write_outcome registers_write(struct register_space *space, uint32_t first, uint32_t count,
                                   const uint16_t *words, const char *peer);
