#include "gateway/lwdaq/simulator/simulation.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/lwdaq/simulator/driver.h"
#include "proto/bytes.h"

enum { INTERFACE_ID = 64 };

/* A relay with its one driver, or with a VME interface and its drivers. */
struct crate {
    struct simulation *simulation;
    const struct relay_config *config;
    struct sim_driver *drivers;
    uint8_t base[4];
    struct sim_server *server;    /* NULL once it has been shut down */
    struct fault_config injected; /* by a test */
    struct sim_driver *injected_into;
    unsigned requests_before_fault;
};

struct simulation {
    struct config *config;
    nanos epoch;
    struct crate *crates;
    size_t crate_count;
    struct sim_device *devices;
    struct arena arena;
    struct simulation *earlier; /* has the crates that a reload left as they were; or NULL */
};

static struct fault_config *faults_of(const struct simulation *simulation,
                                      const struct driver_config *driver)
{
    return simulation->config->simulation->driver_faults[driver->number];
}

static bool has_interface(const struct crate *crate)
{
    return crate->config->drivers[0]->has_base;
}

static struct sim_driver *addressed_driver(const struct crate *crate)
{
    for (size_t i = 0; i < crate->config->driver_count; i++)
        if (!has_interface(crate) || crate->config->drivers[i]->base == get_be32(crate->base))
            return &crate->drivers[i];
    return NULL;
}

static void crate_read(void *self, uint8_t address, nanos time, uint8_t *bytes, size_t count)
{
    struct crate *crate = self;
    struct sim_driver *driver = addressed_driver(crate);
    if (driver)
        sim_driver_read(driver, address, time, bytes, count);
    else if (get_be32(crate->base) == 0 && address == REG_HARDWARE_ID)
        memset(bytes, INTERFACE_ID, count);
    else if (get_be32(crate->base) == 0 &&
             (address == REG_HARDWARE_VERSION || address == REG_FIRMWARE_VERSION))
        memset(bytes, 1, count);
    else
        memset(bytes, EMPTY_SLOT, count);
}

static void crate_write(void *self, uint8_t address, nanos time, const uint8_t *bytes, size_t count)
{
    struct crate *crate = self;
    struct sim_driver *driver = addressed_driver(crate);
    if (address >= REG_BASE && address < REG_BASE + 4 && count)
        crate->base[address - REG_BASE] = bytes[count - 1];
    else if (driver)
        sim_driver_write(driver, address, time, bytes, count);
    if (driver && driver != addressed_driver(crate))
        sim_driver_leave(driver, time);
}

static void crate_begin_request(void *self, nanos time)
{
    struct crate *crate = self;
    if (crate->injected_into && crate->injected.start == NEVER &&
        crate->requests_before_fault-- == 0)
        crate->injected.start =
            MAX(time - crate->simulation->epoch, crate->injected_into->faults_seen + 1);
}

static nanos crate_next_change(void *self, nanos time)
{
    const struct sim_driver *driver = addressed_driver(self);
    return driver ? sim_driver_next_change(driver) : NEVER;
}

static enum sim_relay_fault crate_fault(void *self, nanos now)
{
    const struct crate *crate = self;
    const struct simulation *simulation = crate->simulation;
    for (size_t i = 0; i < crate->config->driver_count; i++) {
        const struct fault_config *faults = crate->drivers[i].faults;
        if (fault_is_on(faults, FAULT_REFUSING, now - simulation->epoch))
            return SIM_RELAY_REFUSING;
        if (fault_is_on(faults, FAULT_SILENT, now - simulation->epoch))
            return SIM_RELAY_SILENT;
    }
    return SIM_RELAY_GOOD;
}

static struct sim_hardware hardware_of(struct crate *crate)
{
    return (struct sim_hardware){crate_read,        crate_write, crate_begin_request,
                                 crate_next_change, crate_fault, crate};
}

static void build_crate(struct simulation *simulation, struct loop *loop,
                        const struct relay_config *config, struct sim_driver **by_number)
{
    struct crate *crate = &simulation->crates[simulation->crate_count++];
    *crate = (struct crate){.simulation = simulation, .config = config};
    crate->drivers = arena_alloc(&simulation->arena, config->driver_count, sizeof *crate->drivers);
    for (size_t i = 0; i < config->driver_count; i++) {
        sim_driver_init(&crate->drivers[i], config->drivers[i], simulation->epoch);
        crate->drivers[i].faults = faults_of(simulation, config->drivers[i]);
        by_number[config->drivers[i]->number] = &crate->drivers[i];
    }
    struct sim_relay_options options = {.name = config->name,
                                        .hardware = hardware_of(crate),
                                        .link_rate = config->link_rate,
                                        .round_trip = config->round_trip,
                                        .idle_timeout = config->tcp_timeout,
                                        .security_level = config->security_level,
                                        .password = config->relay_password};
    crate->server = sim_server_new(loop, &options);
}

/* NULL if there is none. */
static struct crate *find_crate(struct simulation *simulation, const struct relay_config *relay)
{
    for (; simulation; simulation = simulation->earlier)
        for (size_t i = 0; i < simulation->crate_count; i++)
            if (simulation->crates[i].server &&
                simulation->crates[i].config->fingerprint == relay->fingerprint)
                return &simulation->crates[i];
    return NULL;
}

/* Builds the crates that `earlier` does not have. */
static struct simulation *build(struct loop *loop, struct config *config,
                                struct simulation *earlier)
{
    const struct simulation_config *setup = config->simulation;
    struct simulation *simulation = NEW(struct simulation);
    struct arena *arena = &simulation->arena;
    simulation->config = config_retain(config);
    simulation->earlier = earlier;
    simulation->epoch = clock_now();
    simulation->crates = arena_alloc(arena, config->relay_count, sizeof *simulation->crates);
    simulation->devices = arena_alloc(arena, setup->device_count, sizeof *simulation->devices);

    struct sim_driver *by_number[MAX_DRIVERS] = {0};
    for (size_t i = 0; i < config->relay_count; i++)
        if (config->relays[i]->simulated && !find_crate(earlier, config->relays[i]))
            build_crate(simulation, loop, config->relays[i], by_number);
    for (size_t i = 0; i < setup->device_count; i++) {
        const struct device_config *device = setup->devices[i];
        if (!by_number[device->driver])
            continue;
        simulation->devices[i] =
            (struct sim_device){.config = device,
                                .state = arena_alloc(arena, 1, device->model->state_size),
                                .siblings = simulation->devices};
        sim_driver_plug(by_number[device->driver], &simulation->devices[i]);
    }
    return simulation;
}

struct simulation *simulation_new(struct loop *loop, struct config *config)
{
    return build(loop, config, NULL);
}

bool simulation_is_unchanged(const struct relay_config *relay, const struct config *old,
                             const struct config *config)
{
    uint32_t driver = relay->drivers[0]->number;
    return old->simulation->fingerprints[driver] == config->simulation->fingerprints[driver];
}

static void shut_down(struct crate *crate)
{
    sim_server_free(crate->server);
    crate->server = NULL;
    for (size_t slot = 0; slot < crate->config->driver_count; slot++)
        sim_driver_free(&crate->drivers[slot]);
}

/* Shuts down the crates that do not stay in `config`, or all if that is NULL. Returns what is
 * left. */
static struct simulation *prune(struct simulation *simulation, const struct config *config)
{
    for (struct simulation **link = &simulation, *each; (each = *link);) {
        bool in_use = false;
        for (struct crate *crate = each->crates; crate < each->crates + each->crate_count;
             crate++) {
            if (crate->server &&
                !(config && simulation_is_unchanged(crate->config, each->config, config)))
                shut_down(crate);
            in_use |= crate->server != NULL;
        }
        if (in_use) {
            link = &each->earlier;
            continue;
        }
        *link = each->earlier;
        config_release(each->config);
        arena_free(&each->arena);
        free(each);
    }
    return simulation;
}

struct simulation *simulation_reload(struct simulation *simulation, struct loop *loop,
                                     struct config *config)
{
    return build(loop, config, prune(simulation, config));
}

void simulation_free(struct simulation *simulation)
{
    prune(simulation, NULL);
}

int simulation_connect(struct simulation *simulation, const struct relay_config *relay)
{
    struct crate *crate = find_crate(simulation, relay);
    int ends[2];
    if (crate_fault(crate, clock_now()) == SIM_RELAY_REFUSING) {
        errno = ECONNREFUSED;
        return -1;
    }
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) < 0)
        return -1;
    sim_server_accept(crate->server, ends[1]);
    return ends[0];
}

struct sim_hardware simulation_hardware(struct simulation *simulation,
                                        const struct relay_config *relay)
{
    return hardware_of(find_crate(simulation, relay));
}

void simulation_inject_fault(struct simulation *simulation, const struct driver_config *driver,
                             enum fault_kind kind, nanos duration, unsigned after_requests)
{
    struct crate *crate = find_crate(simulation, driver->relay);
    if (crate->injected_into)
        crate->injected_into->faults = crate->injected.next;
    crate->injected_into = crate->drivers;
    while (crate->injected_into->config->number != driver->number)
        crate->injected_into++;
    crate->injected = (struct fault_config){.next = faults_of(simulation, driver),
                                            .kind = kind,
                                            .start = NEVER,
                                            .duration = duration,
                                            .every = NEVER};
    crate->injected_into->faults = &crate->injected;
    crate->requests_before_fault = after_requests;
}

bool simulation_fault_has_begun(struct simulation *simulation, const struct driver_config *driver)
{
    return find_crate(simulation, driver->relay)->injected.start != NEVER;
}

uint16_t simulation_device_word(const struct simulation *simulation, size_t device)
{
    return simulation->devices[device].word;
}
