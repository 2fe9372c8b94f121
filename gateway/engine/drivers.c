#include "gateway/engine/drivers.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/lwdaq/simulator/simulation.h"

struct drivers {
    struct loop *loop;
    const struct config *config;
    struct switches *switches;
    struct relays *relays;
    struct simulation *simulation;
    bool serve, closed;
    bool paused[MAX_DRIVERS];
    bool power_is_cycled[MAX_DRIVERS];
    uint8_t socket_in_recovery[MAX_DRIVERS];
    uint32_t power_holders[MAX_DRIVERS];
};

/* Power. The relay does the switching, before the driver's next step and again after a loss of the
 * link. */

static void follow_holders(struct drivers *drivers, uint16_t driver)
{
    struct driver_switches *switches = &drivers->switches->drivers[driver];
    enum cycled_power wanted = !drivers->power_is_cycled[driver]                    ? CYCLED_NOT
                               : drivers->power_holders[driver] && !drivers->closed ? CYCLED_ON
                                                                                    : CYCLED_OFF;
    if (switches->cycled == wanted)
        return;
    switches->cycled = wanted;
    if (wanted != CYCLED_NOT)
        relays_switches_changed(drivers->relays, driver);
}

void driver_hold_power(struct drivers *drivers, uint16_t driver)
{
    if (drivers->power_holders[driver]++ == 0)
        follow_holders(drivers, driver);
}

void driver_release_power(struct drivers *drivers, uint16_t driver)
{
    if (--drivers->power_holders[driver] == 0)
        follow_holders(drivers, driver);
}

void driver_set_socket_in_recovery(struct drivers *drivers, uint16_t driver, unsigned socket)
{
    drivers->socket_in_recovery[driver] = (uint8_t)socket;
}

bool drivers_has_cut_outputs(const struct drivers *drivers,
                             const struct instrument_config *instrument)
{
    struct device_location place = instrument->place;
    return instrument->has_outputs &&
           drivers->socket_in_recovery[place.driver] == place.device >> 4 &&
           held_bits(drivers->switches->drivers[place.driver].held[place.device]);
}

/* Inhibits. */

static struct inhibit stopped_because(const char *cause)
{
    return (struct inhibit){.quality = QUALITY_STOPPED, .cause = cause};
}

static struct inhibit inhibit_at(const struct drivers *drivers, struct device_location place)
{
    const struct driver_config *driver = drivers->config->drivers[place.driver];
    if (drivers->switches->drivers[place.driver].power_off)
        return (struct inhibit){QUALITY_STOPPED, "device power was switched off", driver};
    if (switches_socket_is_off(drivers->switches, place))
        return stopped_because("the socket's repeater was switched off");
    struct driver_report report = relays_status(drivers->relays, place.driver);
    return report.failed ? (struct inhibit){QUALITY_LINK_DOWN, report.cause, driver}
                         : (struct inhibit){QUALITY_GOOD, "", NULL};
}

bool drivers_has_in_service(const struct drivers *drivers,
                            const struct instrument_config *instrument)
{
    return instrument->in_service && !switches_has_taken_out(drivers->switches, instrument->number);
}

struct inhibit drivers_inhibit(const struct drivers *drivers,
                               const struct instrument_config *instrument)
{
    if (!drivers_has_in_service(drivers, instrument))
        return stopped_because(instrument->in_service ? "taken out of service by an operator"
                                                      : "out of service by in_service = no");
    struct inhibit own = inhibit_at(drivers, instrument->place);
    if (own.quality == QUALITY_GOOD && may_have_outputs(instrument) &&
        relays_status(drivers->relays, instrument->place.driver).has_rival)
        return stopped_because(RIVAL_CAUSE);
    return own.quality != QUALITY_GOOD ? own : inhibit_at(drivers, instrument->light_source);
}

/* The start, reloads and the stop. */

static int connect_simulated(void *context, const struct relay_config *relay)
{
    return simulation_connect(((struct drivers *)context)->simulation, relay);
}

struct drivers *drivers_new(struct loop *loop, struct config *config, struct switches *switches,
                            const struct engine_options *options, driver_listener *changed,
                            void *context)
{
    struct drivers *drivers = NEW(struct drivers);
    drivers->loop = loop;
    drivers->switches = switches;
    drivers->serve = options->serve;
    drivers->relays =
        relays_new(&(struct relays_options){.links = {.loop = loop,
                                                      .connect_simulated = connect_simulated,
                                                      .simulation = drivers,
                                                      .trace = options->trace},
                                            .switches = switches->drivers,
                                            .serve = options->serve,
                                            .ignore_rivals = options->ignore_rivals,
                                            .driver_changed = changed,
                                            .context = context});
    drivers->simulation = simulation_new(loop, config);
    return drivers;
}

void drivers_free(struct drivers *drivers)
{
    relays_free(drivers->relays);
    simulation_free(drivers->simulation);
    free(drivers);
}

struct relays *drivers_relays(const struct drivers *drivers)
{
    return drivers->relays;
}

struct simulation *drivers_simulation(const struct drivers *drivers)
{
    return drivers->simulation;
}

bool drivers_configure(struct drivers *drivers, struct config *config, struct diag *diag)
{
    bool listening = relays_configure(drivers->relays, config, diag);
    if (drivers->config)
        drivers->simulation = simulation_reload(drivers->simulation, drivers->loop, config);
    drivers->config = config;
    memset(drivers->paused, false, sizeof drivers->paused);
    for (uint16_t i = 0; i < (uint16_t)MAX_DRIVERS; i++) {
        drivers->power_is_cycled[i] = config->drivers[i] && config->drivers[i]->power_is_cycled;
        /* A single `acquire` leaves the power alone until it is held. */
        if (drivers->serve)
            follow_holders(drivers, i);
    }
    return listening;
}

static bool relay_stays(const struct relay_config *relay, const struct config *old,
                        const struct config *config)
{
    const struct driver_config *next = config_driver(config, relay->drivers[0]->number);
    return next && next->relay->fingerprint == relay->fingerprint &&
           (!relay->simulated || simulation_is_unchanged(relay, old, config));
}

void drivers_pause_changed(struct drivers *drivers, const struct config *config)
{
    const struct config *old = drivers->config;
    for (uint16_t i = 0; i < old->driver_span; i++)
        drivers->paused[i] = old->drivers[i] && !relay_stays(old->drivers[i]->relay, old, config);
    for (size_t i = 0; i < old->relay_count; i++) {
        uint16_t driver = (uint16_t)old->relays[i]->drivers[0]->number;
        if (drivers->paused[driver])
            relays_pause(drivers->relays, driver);
    }
}

void drivers_close(struct drivers *drivers)
{
    drivers->closed = true;
    for (uint16_t i = 0; i < (uint16_t)MAX_DRIVERS; i++)
        if (drivers->power_holders[i])
            follow_holders(drivers, i);
    memset(drivers->paused, true, sizeof drivers->paused);
    relays_close(drivers->relays);
}

bool driver_is_paused(const struct drivers *drivers, uint16_t driver)
{
    return drivers->paused[driver];
}
