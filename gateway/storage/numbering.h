/* The guard on numbers: a PLC must never find another sensor under a number that it knows.
 *
 * A numbering records what each driver, instrument and channel number has meant. Entries stay when
 * their section is removed, so a number cannot be reused in two steps either. */
#pragma once

#include "gateway/storage/meanings.h"

struct numbering;

struct numbering *numbering_new(void);
void numbering_free(struct numbering *numbering);

/* Replaces the record with that in the state folder, if there is one. */
bool numbering_load(struct numbering *numbering, const struct config *config, struct diag *diag);

/* What the number has last meant, or NULL. */
const char *numbering_meaning(const struct numbering *numbering, enum number_kind kind,
                              uint32_t number);
bool numbering_is_empty(const struct numbering *numbering);

/* True if `config` gives no known number another meaning and no driver another's address, or has
 * been approved. */
bool numbering_allows(const struct numbering *numbering, const struct config *config,
                      struct diag *diag);

/* Records the meanings in `config`, and writes the record to its state folder, if it has one.
 * An approval that this makes use of is then gone. On failure nothing has changed. */
bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag);
