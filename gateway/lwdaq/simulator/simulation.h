/* All the simulated hardware of a configuration. It is reached only through the wire protocol. */
#pragma once

#include "gateway/base/loop.h"
#include "gateway/config/config.h"
#include "gateway/config/driver.h"
#include "gateway/lwdaq/simulator/relay/server.h"
#include "gateway/lwdaq/simulator/setup.h"

struct simulation;

/* Keeps a reference to `config`. */
struct simulation *simulation_new(struct loop *loop, struct config *config);
void simulation_free(struct simulation *simulation);

/* Whether the hardware behind a relay of `old` is the same in `config`. */
bool simulation_is_unchanged(const struct relay_config *relay, const struct config *old,
                             const struct config *config);

/* Returns the simulation that replaces this one after a reload. Unchanged hardware keeps its state,
 * connections and time. The rest starts afresh. */
struct simulation *simulation_reload(struct simulation *simulation, struct loop *loop,
                                     struct config *config);

/* A non-blocking connection to a simulated relay, or -1 and errno. */
int simulation_connect(struct simulation *simulation, const struct relay_config *relay);

/* For tests: what is behind a relay, and the latest word that a device got. */
struct sim_hardware simulation_hardware(struct simulation *simulation,
                                        const struct relay_config *relay);
uint16_t simulation_device_word(const struct simulation *simulation, size_t device);

/* For tests: starts a fault on a driver once its relay has begun that many further requests. It
 * replaces the last such fault on that relay. */
void simulation_inject_fault(struct simulation *simulation, const struct driver_config *driver,
                             enum fault_kind kind, nanos duration, unsigned after_requests);
bool simulation_fault_has_begun(struct simulation *simulation, const struct driver_config *driver);
