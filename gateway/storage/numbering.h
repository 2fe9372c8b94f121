/* Keeps numbers stable: a PLC must never find another sensor under a number that it knows.
 *
 * A numbering records what each driver, instrument and channel number has meant. Entries stay when
 * their section is removed, so a number cannot be reused in two steps either. */
#pragma once

#include "gateway/config/config.h"

/* What the number of a driver, an instrument or a channel stands for, in words. */

enum { MEANING_SIZE = 320 };
enum number_kind { OF_DRIVERS, OF_INSTRUMENTS, OF_CHANNELS, NUMBER_KINDS };

const char *number_kind_name(enum number_kind kind);

/* One more than the highest number that there can be; and that `config` has. */
uint32_t number_limit(enum number_kind kind);
uint32_t number_span(const struct config *config, enum number_kind kind);

/* Stored in the state folder, so the wording may never change. Returns the section that defines
 * the number, or NULL if `config` does not use it. */
const struct section *meaning_of(const struct config *config, enum number_kind kind,
                                 uint32_t number, char out[MEANING_SIZE]);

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
 * An approval that this makes use of is then gone. On failure nothing has changed.
 * Afterwards the record serves only numbering_allows and this function. */
bool numbering_adopt(struct numbering *numbering, const struct config *config, struct diag *diag);

/* `lwgate check --accept`: permission to give known numbers, or addresses, another meaning once. It
 * is a file in the state folder, or without one beside the configuration. */

enum approval {
    APPROVED_NOTHING,
    APPROVED_NUMBERS, /* but with other addresses than the drivers now have */
    APPROVED_ALL,
};

enum approval approval_of(const struct config *config);

/* Approves `config` exactly as it is now. */
bool approval_give(const struct config *config, struct diag *diag);
