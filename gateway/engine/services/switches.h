/* What operators have set. As text it names things, so that it outlives a reload, and in the state
 * folder a restart. docs/running.md gives the format. */
#pragma once

#include "gateway/lwdaq/relay/relays.h"

struct switches {
    bool stopped; /* periodic acquisition */
    struct driver_switches drivers[MAX_DRIVERS];
};

/* Outputs as `config` has them; then whatever its state folder says of the names that it has. */
bool switches_load(struct switches *switches, const struct config *config, struct diag *diag);

/* From now on no power is switched and no analog output is set. Heads with those stay awake. */
void switches_take_hands_off(struct switches *switches, const struct config *config);

/* Carries them over to the numbers that their names have in `config`. */
void switches_reconfigure(struct switches *switches, const struct config *old,
                          const struct config *config);

/* For the caller to free. */
char *switches_print(const struct switches *switches, const struct config *config);

bool switches_socket_is_off(const struct switches *switches, struct place place);
