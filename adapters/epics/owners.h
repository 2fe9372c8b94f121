/* The things that have records, all handled alike: by their kind, and a number or a name. */
#pragma once

#include "gateway/config/config.h"

/* Each of the gateway's own records, such as HEALTH, counts as an owner. */
enum owner_kind { OWNER_GATEWAY, OWNER_DRIVER, OWNER_INSTRUMENT, OWNER_CHANNEL, OWNER_KINDS };

/* The highest number plus one. */
uint32_t owner_span(const struct config *config, enum owner_kind kind);

/* NULL if no owner has that number. */
const char *owner_name(const struct config *config, enum owner_kind kind, uint32_t number);

bool owner_find(const struct config *config, enum owner_kind kind, const char *name,
                uint32_t *number);
