/* What the number of a driver, an instrument or a channel stands for, in words. */
#pragma once

#include "gateway/config/config.h"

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
