/* `lwgate check --accept`: leave to give known numbers, or addresses, another meaning once. It is a
 * file in the state folder, or without one beside the configuration. */
#pragma once

#include "gateway/config/config.h"

enum approval {
    APPROVED_NOTHING,
    APPROVED_NUMBERS, /* but with other addresses than the drivers now have */
    APPROVED_ALL,
};

/* Approves `config` exactly as it is now. */
bool approval_give(const struct config *config, struct diag *diag);

enum approval approval_of(const struct config *config);
void approval_use_up(const struct config *config);
