/* Records what each address of a section's `map_file` has meant, so that numbering.c can refuse a
 * map under which a PLC would misread an address that it knows. It goes by the section's heading,
 * and keeps the addresses of a section that has been removed. A standard map counts as one field.
 */
#pragma once

#include "gateway/config/config.h"

struct mapped_addresses *mapped_addresses_new(void);
void mapped_addresses_free(struct mapped_addresses *record);

/* Reads the file in the state folder, if there is one. */
bool mapped_addresses_load(struct mapped_addresses *record, const struct config *config,
                           struct diag *diag);

/* Reports each known address that `config` would give another meaning, or none. Returns how many
 * there are. */
size_t mapped_addresses_check(const struct mapped_addresses *record, const struct config *config,
                              struct diag *diag);

/* Records those of `config`, and writes the file if it has a state folder. If that fails, it is an
 * error and nothing has changed; but only a warning while all the maps are standard ones. */
bool mapped_addresses_adopt(struct mapped_addresses *record, const struct config *config,
                            struct diag *diag);

/* Adds the maps to `hash`. A configuration without any leaves it as it is. */
uint64_t mapped_addresses_hash(uint64_t hash, const struct config *config);
