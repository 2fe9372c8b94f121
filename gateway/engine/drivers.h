/* The drivers as the engine runs them: their relays and simulators, which of them a reload has
 * paused, their power under `power = cycle`, and what keeps an instrument from being measured. */
#pragma once

#include "gateway/engine/control.h"
#include "gateway/storage/switches.h"

/* Is told that a driver's state has changed, and whether its instruments' inhibits have too. */
typedef void driver_listener(void *context, uint16_t driver, bool inhibit_changed);

/* Each configuration must last until the next one has been taken. */
struct drivers *drivers_new(struct loop *loop, struct config *config, struct switches *switches,
                            const struct engine_options *options, driver_listener *changed,
                            void *context);
void drivers_free(struct drivers *drivers);

struct relays *drivers_relays(const struct drivers *drivers);
struct simulation *drivers_simulation(const struct drivers *drivers);

/* Takes the first configuration, or another, and ends every pause. False if a `listen` port cannot
 * be had. */
bool drivers_configure(struct drivers *drivers, struct config *config, struct diag *diag);

/* Pauses the relays that `config` changes. */
void drivers_pause_changed(struct drivers *drivers, const struct config *config);

/* Pauses all for good, and switches off the power that cycles switch. */
void drivers_close(struct drivers *drivers);

bool driver_is_paused(const struct drivers *drivers, uint16_t driver);

/* Under `power = cycle`, a driver has power while anything holds it: a cycle that runs, or a
 * request for one of its instruments. For other drivers these only count. */
void driver_hold_power(struct drivers *drivers, uint16_t driver);
void driver_release_power(struct drivers *drivers, uint16_t driver);

/* Notes the socket whose power is being cycled to recover a head, or 0 for none. */
void driver_set_socket_in_recovery(struct drivers *drivers, uint16_t driver, unsigned socket);

/* Whether that has cleared outputs that the instrument's head should hold. */
bool drivers_has_cut_outputs(const struct drivers *drivers,
                             const struct instrument_config *instrument);

struct inhibit {
    enum quality quality; /* that the instrument's channels get; QUALITY_GOOD if there is none */
    const char *cause;
    const struct driver_config *driver; /* whose state is the cause; or NULL */
};

/* Neither its section nor an operator has taken it out. */
bool drivers_has_in_service(const struct drivers *drivers,
                            const struct instrument_config *instrument);

/* Out of service, a link that is down, power that is off, or another gateway. A pause is none. */
struct inhibit drivers_inhibit(const struct drivers *drivers,
                               const struct instrument_config *instrument);
