#include "gateway/lwdaq/relay/relays.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/lwdaq/relay/relay.h"

/* Longer than the longest back-off. */
#define RECONNECT_AT_STOP (1200 * MILLISECOND)
#define MAX_KEEP (10 * SECOND)

struct relays {
    struct relay_context shared;
    struct relay *relays[MAX_DRIVERS];
    size_t count;
    bool ignore_rivals;
    nanos reconnect_until; /* at a stop, to put devices to sleep */
};

struct relays *relays_new(const struct relays_plan *plan)
{
    struct relays *relays = NEW(struct relays);
    relays->ignore_rivals = plan->ignore_rivals;
    relays->shared = (struct relay_context){.links = plan->links,
                                            .switches = plan->switches,
                                            .serve = plan->serve,
                                            .driver_changed = plan->driver_changed,
                                            .context = plan->context};
    return relays;
}

void relays_free(struct relays *relays)
{
    for (size_t i = 0; i < relays->count; i++)
        relay_free(relays->relays[i]);
    free(relays);
}

static struct driver *driver_at(const struct relays *relays, size_t number)
{
    return relays->shared.directory.drivers[number];
}

static struct traffic *traffic_at(const struct relays *relays, size_t number)
{
    return relays->shared.directory.traffic[number];
}

static struct relay *take_unchanged(struct relays *relays, const struct relay_config *config)
{
    for (size_t i = 0; i < relays->count; i++) {
        struct relay *relay = relays->relays[i];
        if (relay_config(relay)->fingerprint != config->fingerprint)
            continue;
        relays->relays[i] = relays->relays[--relays->count];
        relay_adopt(relay, config);
        return relay;
    }
    return NULL;
}

/* A driver whose relay was made anew still owes its devices their sleep. */
static void inherit(const struct directory *next, const struct directory *old)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *heir = next->drivers[i];
        const struct driver *before = old->drivers[i];
        if (heir && before && heir != before &&
            strcmp(before->config->address, heir->config->address) == 0)
            settling_inherit(&heir->settling, &before->settling);
    }
}

bool may_have_outputs(const struct instrument_config *instrument)
{
    bool takes_any_head = !instrument->head && !instrument->takes_image;
    return instrument->place.device && (instrument->outputs.head || takes_any_head);
}

/* No other gateway can reach a simulated relay, except through `listen`. */
static void watch_for_rivals(struct relays *relays, const struct config *config)
{
    bool used[MAX_DRIVERS] = {0};
    uint16_t spared[MAX_DRIVERS][SOCKET_COUNT + 1] = {0};
    FOR_INSTRUMENTS (each, config) {
        struct place place = each->place;
        used[place.driver] = used[each->source.driver] = true;
        spared[place.driver][place.device >> 4] |=
            (uint16_t)(may_have_outputs(each) << (place.device & 15));
    }
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (!driver)
            continue;
        const struct relay_config *relay = driver->config->relay;
        bool reachable = !relay->simulated || relay->listen.length;
        tenancy_watch(&driver->tenancy, reachable && !relays->ignore_rivals &&
                                            (used[i] || driver->config->power == POWER_ON));
        driver->settling.holds_back = !tenancy_allows_switching(&driver->tenancy);
        memcpy(driver->settling.spared, spared[i], sizeof spared[i]);
    }
}

bool relays_configure(struct relays *relays, const struct config *config, struct diag *diag)
{
    struct relay *next[MAX_DRIVERS] = {0};
    for (size_t i = 0; i < config->relay_count; i++)
        next[i] = take_unchanged(relays, config->relays[i]);
    for (size_t i = 0; i < relays->count; i++)
        relay_stop_listening(relays->relays[i]);

    struct directory old = relays->shared.directory;
    relays->shared.directory = (struct directory){0};
    for (size_t i = 0; i < config->relay_count; i++) {
        if (!next[i])
            next[i] = relay_new(&relays->shared, config->relays[i]);
        relay_enlist(next[i]);
    }
    inherit(&relays->shared.directory, &old);
    if (!relays->shared.tenant.run)
        relays->shared.tenant = tenant_of(config->path, relays->shared.serve);
    watch_for_rivals(relays, config);
    while (relays->count)
        relay_free(relays->relays[--relays->count]);

    bool listening = true;
    for (size_t i = 0; i < config->relay_count; i++) {
        relays->relays[relays->count++] = next[i];
        listening &= !relays->shared.serve || relay_listen(next[i], diag);
    }
    relays_resume(relays);
    return listening;
}

void relays_resume(struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        if (driver_at(relays, i)) {
            traffic_at(relays, i)->paused = false;
            uplink_wake(driver_at(relays, i)->uplink);
        }
    }
}

static void pause_drivers(struct relays *relays, const bool *paused)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (!driver)
            continue;
        if (paused[i]) {
            traffic_at(relays, i)->paused = true;
            reservation_break(&driver->reservation);
        }
        driver_end_needing(driver, paused, STEP_NOT_RUN, PAUSE_CAUSE);
        uplink_wake(driver->uplink);
    }
}

void relays_pause(struct relays *relays, uint16_t driver)
{
    bool paused[MAX_DRIVERS];
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        paused[i] = traffic_at(relays, i) == traffic_at(relays, driver);
    pause_drivers(relays, paused);
}

void relays_close(struct relays *relays)
{
    bool paused[MAX_DRIVERS];
    memset(paused, true, sizeof paused);
    relays->reconnect_until = clock_now() + RECONNECT_AT_STOP;
    pause_drivers(relays, paused);
    for (size_t i = 0; i < relays->count; i++)
        relay_stop_listening(relays->relays[i]);
}

bool relays_are_quiet(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct driver *driver = driver_at(relays, i);
        if (!driver || !traffic_at(relays, i)->paused)
            continue;
        const struct settling *settling = &driver->settling;
        bool in_reach = driver_state(driver) == DRIVER_UP ||
                        (settling->left_awake && clock_now() < relays->reconnect_until);
        if (traffic_holds_up_a_pause(traffic_at(relays, i)) ||
            (in_reach && (settling_is_needed(settling) || settling->lingering_count)))
            return false;
    }
    return true;
}

void relays_abort(struct relays *relays)
{
    for (size_t i = 0; i < relays->count; i++) {
        uint32_t first_driver = relay_config(relays->relays[i])->drivers[0]->number;
        if (traffic_holds_up_a_pause(traffic_at(relays, first_driver)))
            relay_abort(relays->relays[i]);
    }
}

void relays_log_left_awake(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct driver *driver = driver_at(relays, i);
        if (driver && driver->settling.left_awake && settling_is_needed(&driver->settling))
            log_warning("driver %s is out of reach, so a device may still be awake, with its "
                        "source or heater on",
                        driver->config->name);
    }
}

struct driver_report relays_status(const struct relays *relays, uint16_t number)
{
    const struct driver *driver = number < MAX_DRIVERS ? driver_at(relays, number) : NULL;
    if (!driver)
        return (struct driver_report){.state = DRIVER_NONE, .cause = ""};
    return (struct driver_report){
        .state = driver_state(driver),
        .failed = driver_has_failed(driver),
        .has_rival = driver_has_rival(driver),
        .cause = driver_cause(driver),
        .relay_version = link_relay_version(traffic_at(relays, number)->link),
        .hardware_id = driver->identity.hardware_id,
        .hardware_version = driver->identity.hardware_version,
        .firmware = driver->identity.firmware,
    };
}

struct target relays_target(const struct relays *relays, struct place place)
{
    return driver_target(driver_at(relays, place.driver), place.device);
}

void relays_settle(struct relays *relays, struct place place)
{
    settling_owe_sleep(&driver_at(relays, place.driver)->settling, place.device);
    uplink_wake(driver_at(relays, place.driver)->uplink);
}

void relays_switches_changed(struct relays *relays, uint16_t driver)
{
    settling_owe_switches(&driver_at(relays, driver)->settling);
    uplink_wake(driver_at(relays, driver)->uplink);
}

void task_submit(struct relays *relays, struct task *task)
{
    struct driver *driver = driver_at(relays, task->driver);
    queue_add(&driver->queue, task, clock_now());
    uplink_wake(driver->uplink);
}

bool task_withdraw(struct relays *relays, struct task *task)
{
    if (task->state == TASK_QUEUED)
        driver_remove(driver_at(relays, task->driver), task);
    return task->state == TASK_IDLE;
}

static bool has_waiting_guest(const struct relays *relays, const struct relay_config *config)
{
    for (size_t i = 0; i < relays->count; i++)
        if (relay_config(relays->relays[i]) == config)
            return relay_has_waiting_guest(relays->relays[i]);
    return false;
}

bool relays_kept_too_long(const struct relays *relays, uint16_t number,
                          const struct sequence *sequence)
{
    const struct driver *driver = driver_at(relays, number);
    struct instant instant = instant_at(clock_now());
    if (driver->reservation.holder != sequence ||
        reservation_age(&driver->reservation, instant.now) <= MAX_KEEP)
        return false;
    return queue_first_request(&driver->queue) || queue_due_periodic(&driver->queue, &instant) ||
           has_waiting_guest(relays, driver->config->relay);
}

static void end_reservations(struct relays *relays, const struct sequence *sequence,
                             unsigned except)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (driver && driver->reservation.holder == sequence && i != except) {
            driver_end_reservation(driver, clock_now());
            uplink_wake(driver->uplink);
        }
    }
}

void relays_break_sequence(struct relays *relays, struct sequence *sequence)
{
    end_reservations(relays, sequence, NO_DRIVER);
}

void relays_end_sequence(struct relays *relays, struct sequence *sequence, unsigned except)
{
    end_reservations(relays, sequence, except);
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        if (i != except)
            sequence->fates[i] = FATE_INTACT;
}
