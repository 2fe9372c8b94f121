/* Records the address that each driver last had. If two drivers swap addresses, all their sensors
 * are swapped although no name or number changes, so numbering.c refuses that. The record
 * also holds the addresses of map files; see mapped_addresses.h. */
#pragma once

#include "gateway/config/config.h"

struct addresses *addresses_new(void);
void addresses_free(struct addresses *addresses);

/* Reads the file in the state folder, if there is one. */
bool addresses_load(struct addresses *addresses, const struct config *config, struct diag *diag);

/* Reports each driver that takes the address which another one in `config` has left. Returns how
 * many there are. */
size_t addresses_check(const struct addresses *addresses, const struct config *config,
                       struct diag *diag);

/* The same for each mapped address that would change its meaning. */
size_t addresses_check_maps(const struct addresses *addresses, const struct config *config,
                            struct diag *diag);

/* Records those of `config`, and writes the files if it has a state folder. Returns false, with
 * nothing changed, if a changed map cannot be written. For the drivers' addresses that is only a
 * warning, since the first start of a new release must not need a disk with room. */
bool addresses_adopt(struct addresses *addresses, const struct config *config, struct diag *diag);

uint64_t addresses_hash(const struct config *config);
