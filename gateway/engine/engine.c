/* Owns the parts of the engine: builds them, answers adapters from them, and takes them through
 * reloads and the stop. docs/engine.md has a map of them. */
#include <stdlib.h>
#include <string.h>

#include "gateway/base/admission.h"
#include "gateway/base/ports.h"
#include "gateway/engine/buses.h"
#include "gateway/engine/control.h"
#include "gateway/engine/counts.h"
#include "gateway/engine/operating/callers.h"
#include "gateway/engine/status_log.h"
#include "gateway/lwdaq/simulator/simulation.h"

#define MAX_WIND_DOWN (4 * SECOND)
/* From when a stop is asked for: the end of a reload's wind-down, of the stop's own, and of the
 * wait for the state folder. The rest of MAX_STOP_TIME is for the other disks. */
#define RELOAD_ENDS_BY (1500 * MILLISECOND)
#define WIND_DOWN_ENDS_BY (3300 * MILLISECOND)
#define SAVING_ENDS_BY (3500 * MILLISECOND)

struct engine {
    struct services services;
    struct switches switches;
    struct supply supply;
    struct observers observers;
    struct simulation *simulation;
    struct status_log *status_log; /* NULL unless it serves */
    struct switch_file *switch_file;
    struct lineup *lineup;
    struct callers *callers;
    struct buses buses;
    nanos started;
    nanos stop_asked; /* 0 until then */
    struct engine_counts counts;
    struct counter_set counter_set;
};

/* What adapters ask. */

struct loop *engine_loop(const struct engine *engine)
{
    return engine->services.loop;
}

const struct config *engine_config(const struct engine *engine)
{
    return engine->services.config;
}

const struct channel_table *engine_channels(const struct engine *engine)
{
    channels_expire(engine->services.channels, clock_now());
    return engine->services.channels;
}

const struct channel *engine_channel(const struct engine *engine, uint32_t number)
{
    return channels_get(engine_channels(engine), number);
}

struct feed *engine_subscribe(struct engine *engine, const struct feed_options *options)
{
    return feed_new(engine->services.channels, options);
}

uint16_t engine_health(const struct engine *engine)
{
    const struct config *config = engine_config(engine);
    unsigned health = (engine->switches.stopped ? 0 : HEALTH_RUNNING) |
                      channels_health(engine_channels(engine)) |
                      (clock_is_set() ? 0 : HEALTH_CLOCK_NOT_SET) |
                      (switch_file_is_failing(engine->switch_file) ? HEALTH_NOT_SAVED : 0);
    for (uint16_t i = 0; i < config->driver_span; i++) {
        if (config->drivers[i] && config->drivers[i]->relay->simulated)
            health |= HEALTH_SIMULATED;
        struct driver_report driver = relays_status(engine->services.relays, i);
        health |= (driver.state == DRIVER_DOWN ? HEALTH_LINK_DOWN : 0) |
                  (driver.has_rival ? HEALTH_RIVAL : 0);
    }
    return (uint16_t)health;
}

uint32_t engine_heartbeat(const struct engine *engine)
{
    return (uint32_t)((clock_now() - engine->started) / SECOND);
}

struct driver_status engine_driver(const struct engine *engine, uint32_t number)
{
    if (!config_driver(engine_config(engine), number))
        return (struct driver_status){.state = DRIVER_NONE, .cause = ""};
    struct driver_report report = relays_status(engine->services.relays, (uint16_t)number);
    return (struct driver_status){.state = report.state,
                                  .cause = report.cause,
                                  .switched_off = engine->switches.drivers[number].power_off,
                                  .relay_version = report.relay_version,
                                  .hardware_id = report.hardware_id,
                                  .hardware_version = report.hardware_version,
                                  .firmware = report.firmware};
}

struct instrument_status engine_instrument(const struct engine *engine, uint32_t number)
{
    if (!config_instrument(engine_config(engine), number))
        return (struct instrument_status){.cause = ""};
    channels_expire(engine->services.channels, clock_now());
    return lineup_status(engine->lineup, number);
}

const char *engine_source_cause(const struct engine *engine, const struct source_config *source)
{
    return source->instrument ? engine_instrument(engine, source->instrument->number).cause
                              : channels_cause(engine->services.channels, source);
}

struct image *engine_look_at_image(struct engine *engine, uint32_t number)
{
    if (config_instrument(engine_config(engine), number))
        lineup_look_at_image(engine->lineup, number);
    return engine_instrument(engine, number).image;
}

void engine_observe(struct engine *engine, struct observer *observer)
{
    TAILQ_INSERT_TAIL(&engine->observers.list, observer, entry);
}

void engine_unobserve(struct engine *engine, struct observer *observer)
{
    TAILQ_REMOVE(&engine->observers.list, observer, entry);
}

const struct bus *engine_buses(const struct engine *engine, size_t *count)
{
    *count = engine->buses.count;
    return engine->buses.open;
}

struct caller *caller_new(struct engine *engine, const struct adapter_config *bus,
                          void (*finished)(void *), void *context)
{
    return callers_add(engine->callers, bus, finished, context);
}

enum result_code operation_check(const struct engine *engine, enum access access,
                                 const struct operation *operation)
{
    return operation_refusal(engine_config(engine), access, operation).code;
}

enum result_code operation_trigger(struct engine *engine, enum access access, uint32_t instrument)
{
    return callers_trigger(engine->callers, access, instrument);
}

/* The start. */

struct simulation *engine_simulation(const struct engine *engine)
{
    return engine->simulation;
}

static int connect_simulated(void *context, const struct relay_config *relay)
{
    return simulation_connect(((struct engine *)context)->simulation, relay);
}

static void on_driver_changed(void *context, uint16_t driver, bool obstacle_changed)
{
    struct engine *engine = context;
    if (obstacle_changed)
        lineup_review_driver(engine->lineup, driver);
    notify_driver_changed(&engine->observers, driver);
}

static enum quality quality_of_expired(void *context, const struct source_config *source)
{
    struct engine *engine = context;
    bool stopped = engine->switches.stopped && source->period != NEVER;
    engine->counts.stale_readings += !stopped;
    return stopped ? QUALITY_STOPPED : QUALITY_STALE;
}

static struct services new_services(struct engine *engine, struct loop *loop, struct config *config,
                                    const struct engine_options *options)
{
    /* A single `acquire` prints its readings at the end, however long the others took. */
    struct channel_table_options table = {
        .keep_fresh = !options->serve, .expire_as = quality_of_expired, .context = engine};
    struct relays_plan relays = {.links = {.loop = loop,
                                           .connect_simulated = connect_simulated,
                                           .simulation = engine,
                                           .trace = options->trace},
                                 .switches = engine->switches.drivers,
                                 .serve = options->serve,
                                 .ignore_rivals = options->ignore_rivals,
                                 .driver_changed = on_driver_changed,
                                 .context = engine};
    return (struct services){.loop = loop,
                             .config = config_retain(config),
                             .serve = options->serve,
                             .relays = relays_new(&relays),
                             .channels = channels_new(loop, config, &table),
                             .switches = &engine->switches,
                             .supply = &engine->supply,
                             .pool = pool_new(loop),
                             .album = album_new(loop),
                             .image_saver = image_saver_new(loop),
                             .observers = &engine->observers,
                             .counts = &engine->counts.measurements};
}

/* The most that the relays and buses have open, without their clients. */
static size_t descriptors_needed(const struct config *config)
{
    enum { FOR_A_BUS = 4 }; /* its ports, serial device or segments */
    size_t count = config->adapter_count * FOR_A_BUS;
    for (size_t i = 0; i < config->relay_count; i++) {
        size_t connection = config->relays[i]->simulated ? 2 : 1; /* both ends, or ours */
        /* With `listen`, also its port and a connection for a guest. */
        count += config->relays[i]->listen.length ? 2 * connection + 1 : connection;
    }
    return count;
}

/* What the start and a reload both do with the present configuration. */
static bool put_to_work(struct engine *engine, struct diag *diag)
{
    struct services *services = &engine->services;
    const struct config *config = services->config;
    album_set_budget(services->album, config->image_memory, clock_now());
    bool listening = relays_configure(services->relays, config, diag);
    memset(services->paused, false, sizeof services->paused);
    supply_configure(services->supply, config, services->serve);
    lineup_review(engine->lineup);
    return listening;
}

static void free_engine(struct engine *engine)
{
    struct services *services = &engine->services;
    status_log_free(engine->status_log);
    lineup_free(engine->lineup);
    callers_free(engine->callers);
    switch_file_free(engine->switch_file);
    relays_free(services->relays);
    simulation_free(engine->simulation);
    album_free(services->album);
    image_saver_free(services->image_saver);
    pool_free(services->pool);
    channels_free(services->channels);
    config_release(services->config);
    counters_remove(&engine->counter_set);
    free(engine);
}

struct engine *engine_start(struct loop *loop, struct config *config,
                            const struct engine_options *options, struct diag *diag)
{
    struct engine *engine = NEW(struct engine);
    struct engine_counts *counts = &engine->counts;
    if (!switches_load(&engine->switches, config, diag)) {
        free(engine);
        return NULL;
    }
    if (options->hands_off)
        switches_take_hands_off(&engine->switches, config);
    engine->started = clock_now();
    TAILQ_INIT(&engine->observers.list);
    counters_add(&loop->counters, &engine->counter_set, "engine", "", engine_counters, counts);
    engine->services = new_services(engine, loop, config, options);
    engine->supply =
        (struct supply){.relays = engine->services.relays, .switches = &engine->switches};
    engine->simulation = simulation_new(loop, config);
    engine->switch_file =
        switch_file_new(loop, &engine->switches, config, &counts->state_write_failures);
    engine->lineup = lineup_new(&engine->services);
    engine->callers =
        callers_new((struct operated){&engine->services, engine->lineup, engine->switch_file},
                    &counts->operations);
    if (options->serve)
        engine->status_log = status_log_new(engine, &counts->operations.quiet_log_lines);

    admission_reserve(descriptors_needed(config));
    if (put_to_work(engine, diag) && (!options->serve || buses_open(&engine->buses, engine, diag)))
        return engine;
    buses_close(&engine->buses);
    free_engine(engine);
    return NULL;
}

/* Reloads and the stop. */

static bool relay_stays(const struct relay_config *relay, const struct config *old,
                        const struct config *config)
{
    const struct driver_config *heir = config_driver(config, relay->drivers[0]->number);
    return heir && heir->relay->fingerprint == relay->fingerprint &&
           (!relay->simulated || simulation_stays(relay, old, config));
}

static void pause_what_changes(struct engine *engine, const struct config *config)
{
    struct services *services = &engine->services;
    const struct config *old = services->config;
    for (uint16_t i = 0; i < old->driver_span; i++)
        services->paused[i] = old->drivers[i] && !relay_stays(old->drivers[i]->relay, old, config);
    for (size_t i = 0; i < old->relay_count; i++) {
        uint16_t driver = (uint16_t)old->relays[i]->drivers[0]->number;
        if (services->paused[driver])
            relays_pause(services->relays, driver);
    }
}

void engine_expect_stop(struct engine *engine, nanos asked)
{
    engine->stop_asked = asked;
}

static bool stop_allows(const struct engine *engine, nanos ends_by)
{
    return !engine->stop_asked || clock_now() < engine->stop_asked + ends_by;
}

/* Turns the loop until the steps on the paused relays have ended or been unwound. */
static void wind_down(struct engine *engine, nanos ends_by)
{
    struct services *services = &engine->services;
    nanos deadline = clock_now() + MAX_WIND_DOWN;
    lineup_review(engine->lineup);
    while (!relays_are_quiet(services->relays) && clock_now() < deadline &&
           stop_allows(engine, ends_by))
        loop_turn_briefly(services->loop);
    relays_abort(services->relays);
}

bool engine_prepare_reload(struct engine *engine, struct config *config, struct diag *diag)
{
    size_t errors = diag->errors;
    for (size_t i = 0; i < config->relay_count; i++) {
        const struct relay_config *relay = config->relays[i];
        if (relay->listen.length)
            port_claim(&relay->listen, relay->listen_line, diag);
    }
    buses_prepare(&engine->buses, engine, config, diag);
    return diag->errors == errors;
}

void engine_refuse_reload(struct engine *engine)
{
    ports_drop_claims();
    engine->counts.refused_reloads++;
}

static void replace_configuration(struct engine *engine, struct config *config, struct diag *diag)
{
    struct services *services = &engine->services;
    struct config *old = services->config;
    observers_begin_reload(&engine->observers, services->channels);
    services->config = config_retain(config);
    switches_reconfigure(&engine->switches, old, config);
    image_saver_reconfigure(services->image_saver);
    channels_reconfigure(services->channels, config);
    lineup_reconfigure(engine->lineup, old);
    put_to_work(engine, diag);
    engine->simulation = simulation_follow(engine->simulation, services->loop, config);
    observers_end_reload(&engine->observers, services->channels, config);
    config_release(old);
}

void engine_commit_reload(struct engine *engine, struct config *config, struct diag *diag)
{
    pause_what_changes(engine, config);
    wind_down(engine, RELOAD_ENDS_BY);
    callers_announce(engine->callers);
    buses_commit(&engine->buses, config);
    admission_apply_allow();
    admission_reserve(descriptors_needed(config));
    replace_configuration(engine, config, diag);
    buses_open(&engine->buses, engine, diag);
    ports_drop_claims();
    switch_file_save(engine->switch_file, config, NULL);
    engine->counts.reloads++;
}

void engine_stop(struct engine *engine)
{
    struct services *services = &engine->services;
    if (!engine->stop_asked)
        engine->stop_asked = clock_now();
    callers_close(engine->callers);
    supply_close(services->supply);
    memset(services->paused, true, sizeof services->paused);
    relays_close(services->relays);
    wind_down(engine, WIND_DOWN_ENDS_BY);
    relays_log_left_awake(services->relays);
    switch_file_save(engine->switch_file, services->config, NULL);
    while (!pool_is_idle(services->pool) ||
           (switch_file_is_writing(engine->switch_file) && stop_allows(engine, SAVING_ENDS_BY)))
        loop_turn_briefly(services->loop);
    lineup_close(engine->lineup);
    callers_announce(engine->callers);
    buses_close(&engine->buses);
    free_engine(engine);
}
