/* What operators have set: run or stop, device power, outputs and service. It is kept by name, so
 * it survives a reload, and with a state folder a restart. docs/running.md gives the format. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/base/waiters.h"
#include "gateway/lwdaq/relay/relays.h"

struct switches {
    bool stopped; /* periodic acquisition */
    struct driver_switches drivers[MAX_DRIVERS];
    uint8_t out_of_service[MAX_INSTRUMENTS / 8]; /* a bit for each instrument's number */
    struct switch_file *file;
};

/* Sets the outputs as `config` has them, and then whatever its state folder says of the names that
 * it has. Each later failure to write that folder is counted in `failures`. */
bool switches_open(struct switches *switches, struct loop *loop, const struct config *config,
                   uint64_t *failures, struct diag *diag);

/* A write that is under way goes on, and loop_finish_work waits for it. */
void switches_close(struct switches *switches);

/* From now on no power is switched and no analog output is set. Heads with those stay awake. */
void switches_disable(struct switches *switches, const struct config *config);

/* Carries them over to the numbers that their names have in `config`. */
void switches_reconfigure(struct switches *switches, const struct config *old,
                          const struct config *config);

bool switches_socket_is_off(const struct switches *switches, struct device_location place);

/* Whether an operator has taken the instrument out of service. Its section has a say too. */
bool switches_has_taken_out(const struct switches *switches, uint32_t instrument);
void switches_set_in_service(struct switches *switches, uint32_t instrument, bool in_service);

/* Writes them, if they have changed and `config` has a state folder. A write that fails is tried
 * again until it succeeds. `waiter`, which may be NULL, ends as done even if the write fails or
 * hangs, since the switch itself was made. */
void switches_save(struct switches *switches, const struct config *config, struct waiter *waiter);
bool switches_are_being_saved(const struct switches *switches);

/* True from a write that fails or hangs until the folder has the switches as they are. */
bool switches_cannot_be_saved(const struct switches *switches);
