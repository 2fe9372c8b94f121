/* The guard on numbers: a PLC must never find another sensor under a number that it knows.
 *
 * A numbering records what each driver, instrument and channel number has meant. Entries stay when
 * their section is removed, so a number cannot be reused in two steps either. */
#pragma once

#include "gateway/config/config.h"

struct numbering;

struct numbering *numbering_new(void);
void numbering_free(struct numbering *numbering);

/* Replaces the record with that in the state folder, if there is one. */
bool numbering_load(struct numbering *numbering, const struct config *config, struct diag *diag);

/* True if `config` gives no known number another meaning, or has been approved. */
bool numbering_allows(const struct numbering *numbering, const struct config *config,
                      struct diag *diag);

/* Records the meanings in `config`, and writes the record to its state folder, if it has one.
 * An approval that this makes use of is then gone. */
bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag);

/* Approves the numbers of `config` exactly as they are now, in a file in its state folder, or
 * without one beside the configuration. */
bool numbering_approve(const struct config *config, struct diag *diag);
