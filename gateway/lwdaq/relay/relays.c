#include "gateway/lwdaq/relay/relays.h"

#include <stdlib.h>
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "gateway/lwdaq/relay/relay.h"
#include "gateway/lwdaq/relay/scheduler.h"
#include "gateway/lwdaq/relay/steps.h"

/* Longer than the longest back-off. */
#define RECONNECT_AT_STOP (1200 * MILLISECOND)
#define MAX_KEEP (10 * SECOND)

struct relays {
    struct relay_context shared;
    struct relay *relays[MAX_DRIVERS];
    size_t count;
    nanos reconnect_until; /* at a stop, to put devices to sleep */
};

struct relays *relays_new(const struct relays_options *options)
{
    struct relays *relays = NEW(struct relays);
    relays->shared.options = *options;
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
    return relays->shared.drivers[number];
}

/* NULL if there is no such driver. */
static struct relay_state *relay_at(const struct relays *relays, size_t number)
{
    return driver_at(relays, number) ? driver_at(relays, number)->relay : NULL;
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

/* A driver whose relay was made anew must still put its devices to sleep. */
static void inherit(struct driver *const *next, struct driver *const *old)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = next[i];
        const struct driver *before = old[i];
        if (driver && before && driver != before &&
            strcmp(before->config->address, driver->config->address) == 0)
            restore_inherit(&driver->restore, &before->restore);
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
    uint16_t output_heads[MAX_DRIVERS][SOCKET_COUNT + 1] = {0};
    FOR_INSTRUMENTS (each, config) {
        struct device_location place = each->place;
        used[place.driver] = used[each->light_source.driver] = true;
        output_heads[place.driver][place.device >> 4] |=
            (uint16_t)(may_have_outputs(each) << (place.device & 15));
    }
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (!driver)
            continue;
        const struct relay_config *relay = driver->config->relay;
        bool reachable = !relay->simulated || relay->listen.length;
        ownership_watch(&driver->ownership, reachable && !relays->shared.options.ignore_rivals &&
                                                (used[i] || driver->config->power == POWER_ON));
        driver->restore.rival_possible = !ownership_allows_switching(&driver->ownership);
        memcpy(driver->restore.output_heads, output_heads[i], sizeof output_heads[i]);
    }
}

static void resume_all(struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        if (driver_at(relays, i)) {
            relay_at(relays, i)->paused = false;
            relay_wake(driver_at(relays, i)->relay);
        }
    }
}

bool relays_configure(struct relays *relays, const struct config *config, struct diag *diag)
{
    struct relay *next[MAX_DRIVERS] = {0};
    for (size_t i = 0; i < config->relay_count; i++)
        next[i] = take_unchanged(relays, config->relays[i]);
    for (size_t i = 0; i < relays->count; i++)
        relay_stop_listening(relays->relays[i]);

    struct driver *old[MAX_DRIVERS];
    memcpy(old, relays->shared.drivers, sizeof old);
    memset(relays->shared.drivers, 0, sizeof old);
    for (size_t i = 0; i < config->relay_count; i++) {
        if (!next[i])
            next[i] = relay_new(&relays->shared, config->relays[i]);
        relay_register_drivers(next[i]);
    }
    inherit(relays->shared.drivers, old);
    if (!relays->shared.gateway_id.run)
        relays->shared.gateway_id = gateway_id_of(config->path, relays->shared.options.serve);
    watch_for_rivals(relays, config);
    while (relays->count)
        relay_free(relays->relays[--relays->count]);

    bool listening = true;
    for (size_t i = 0; i < config->relay_count; i++) {
        relays->relays[relays->count++] = next[i];
        listening &= !relays->shared.options.serve || relay_listen(next[i], diag);
    }
    resume_all(relays);
    return listening;
}

static void pause_drivers(struct relays *relays, const bool *paused)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (!driver)
            continue;
        if (paused[i]) {
            relay_at(relays, i)->paused = true;
            reservation_break(&driver->reservation);
        }
        scheduler_end_needing(driver, paused, STEP_NOT_RUN, PAUSE_CAUSE);
        relay_wake(driver->relay);
    }
}

void relays_pause(struct relays *relays, uint16_t driver)
{
    bool paused[MAX_DRIVERS];
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        paused[i] = relay_at(relays, i) == relay_at(relays, driver);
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

bool relays_are_idle(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct driver *driver = driver_at(relays, i);
        if (!driver || !relay_at(relays, i)->paused)
            continue;
        const struct pending_restore *restore = &driver->restore;
        bool reachable = driver_is_reachable(driver) ||
                         (restore->left_awake && clock_now() < relays->reconnect_until);
        if (steps_delay_pause(relay_at(relays, i)) ||
            (reachable && (restore_is_needed(restore) || restore->kept_awake_count)))
            return false;
    }
    return true;
}

void relays_abort(struct relays *relays)
{
    for (size_t i = 0; i < relays->count; i++) {
        uint32_t first_driver = relay_config(relays->relays[i])->drivers[0]->number;
        if (steps_delay_pause(relay_at(relays, first_driver)))
            relay_abort(relays->relays[i]);
    }
}

void relays_log_left_awake(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct driver *driver = driver_at(relays, i);
        if (driver && driver->restore.left_awake && restore_is_needed(&driver->restore))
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
        .is_stuck = driver_is_stuck(driver),
        .had_stuck_job = driver->had_stuck_job,
        .has_rival = driver_has_rival(driver),
        .cause = driver_cause(driver),
        .relay_version = link_relay_version(relay_at(relays, number)->link),
        .hardware_id = driver->hardware_id,
        .hardware_version = driver->hardware_version,
        .firmware = driver->firmware,
    };
}

struct job_target relays_target(const struct relays *relays, struct device_location place)
{
    const struct driver *driver = driver_at(relays, place.driver);
    return (struct job_target){.place = place,
                               .firmware = driver->firmware,
                               .held = driver->restore.switches->held[place.device],
                               .awake = restore_is_awake(&driver->restore, place.device)};
}

void relays_put_to_sleep(struct relays *relays, struct device_location place)
{
    restore_request_sleep(&driver_at(relays, place.driver)->restore, place.device);
    relay_wake(driver_at(relays, place.driver)->relay);
}

void relays_switches_changed(struct relays *relays, uint16_t driver)
{
    restore_request_switches(&driver_at(relays, driver)->restore);
    relay_wake(driver_at(relays, driver)->relay);
}

void task_submit(struct relays *relays, struct task *task)
{
    struct driver *driver = driver_at(relays, task->driver);
    scheduler_add(driver, task, clock_now());
    relay_wake(driver->relay);
}

bool task_withdraw(struct relays *relays, struct task *task)
{
    if (task->state == TASK_QUEUED)
        scheduler_remove(driver_at(relays, task->driver), task);
    return task->state == TASK_IDLE;
}

static bool has_waiting_client(const struct relays *relays, const struct relay_config *config)
{
    for (size_t i = 0; i < relays->count; i++)
        if (relay_config(relays->relays[i]) == config)
            return relay_has_waiting_client(relays->relays[i]);
    return false;
}

bool relays_kept_too_long(const struct relays *relays, uint16_t number,
                          const struct sequence *sequence)
{
    const struct driver *driver = driver_at(relays, number);
    nanos now = clock_now();
    if (driver->reservation.holder != sequence || now - driver->reservation.since <= MAX_KEEP)
        return false;
    return scheduler_has_due_task(driver, now) || has_waiting_client(relays, driver->config->relay);
}

static void end_reservations(struct relays *relays, const struct sequence *sequence,
                             unsigned except)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        struct driver *driver = driver_at(relays, i);
        if (driver && driver->reservation.holder == sequence && i != except) {
            driver_end_reservation(driver, clock_now());
            relay_wake(driver->relay);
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
            sequence->status[i] = RESERVATION_INTACT;
}
