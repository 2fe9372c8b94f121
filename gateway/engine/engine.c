/* Owns the parts of the engine: builds them, answers adapters from them, and takes them through
 * reloads and the stop. docs/engine.md has a map of them. */
#include <stdlib.h>

#include "gateway/base/admission.h"
#include "gateway/base/listener.h"
#include "gateway/base/text.h"
#include "gateway/config/driver.h"
#include "gateway/engine/acquisition.h"
#include "gateway/engine/buses.h"
#include "gateway/engine/journal_recorder.h"
#include "gateway/engine/operation_types.h"
#include "gateway/engine/operations.h"
#include "gateway/engine/recovery.h"
#include "gateway/engine/status_log.h"
#include "gateway/loader/loader.h"
#include "gateway/storage/journal.h"

#define MAX_WIND_DOWN (4 * SECOND)
/* From when a stop is asked for: the end of a reload's wind-down, of the stop's own, and of the
 * wait for the state folder. The rest of MAX_STOP_TIME is for the other disks. */
#define RELOAD_ENDS_BY (1500 * MILLISECOND)
#define WIND_DOWN_ENDS_BY (3300 * MILLISECOND)
#define SAVING_ENDS_BY (3500 * MILLISECOND)

extern const struct source_kind cycle_kind;

const struct source_kind *const source_kinds[] = {&instrument_kind, &cycle_kind, &formula_kind,
                                                  NULL};

struct engine_counts {
    struct measurement_counts measurements;
    struct operation_counts operations;
    uint64_t stale_readings, socket_power_cycles, reloads, refused_reloads, state_write_failures;
};

#define OF_MEASUREMENTS(field, text) \
    COUNTER_NAMED(#field, struct engine_counts, measurements.field, text)
#define OF_OPERATIONS(field, text) \
    COUNTER_NAMED(#field, struct engine_counts, operations.field, text)

static const struct counter counters[] = {
    OF_MEASUREMENTS(acquisitions, "Measurements that gave readings, good or not"),
    OF_MEASUREMENTS(failed_acquisitions, "Measurements that began and gave none"),
    OF_MEASUREMENTS(missed_blocks, "Blocks of fast channels that were not measured"),
    OF_MEASUREMENTS(repeated_steps, "Steps run again, as a head may have lost power"),
    COUNTER(struct engine_counts, stale_readings, "Readings that outlived their max_age"),
    COUNTER(struct engine_counts, socket_power_cycles, "Tries to bring back a head that hangs"),
    OF_OPERATIONS(quiet_log_lines, "Events left out of the log, as too many came"),
    OF_OPERATIONS(operations, "Operations that were accepted"),
    OF_OPERATIONS(refused_operations, "Operations that were refused at once"),
    OF_OPERATIONS(failed_operations, "Accepted operations that did not end as done"),
    COUNTER(struct engine_counts, reloads, "Configurations taken on SIGHUP"),
    COUNTER(struct engine_counts, refused_reloads, "Configurations refused on SIGHUP"),
    COUNTER(struct engine_counts, state_write_failures, "Failures to write the state folder"),
    {0},
};

struct engine {
    struct loop *loop;
    struct config *config;
    struct switches switches;
    struct observers observers;
    struct channel_table *table;
    struct drivers *drivers;
    struct acquisitions *acquisitions;
    struct sources *sources;
    struct operation_context operation_context;
    struct operations *operations;
    struct status_log *status_log;     /* NULL unless it serves */
    struct journal *journal;           /* likewise */
    struct journal_recorder *recorder; /* likewise */
    char reload_refusal[JOURNAL_TEXT_SIZE];
    struct recovery *recovery; /* likewise */
    struct buses buses;
    nanos started;
    nanos stop_asked; /* 0 until then */
    struct engine_counts counts;
    struct counter_set counter_set;
};

/* What adapters ask. */

struct loop *engine_loop(const struct engine *engine)
{
    return engine->loop;
}

const struct config *engine_config(const struct engine *engine)
{
    return engine->config;
}

const struct channel_table *engine_channels(const struct engine *engine)
{
    channels_expire(engine->table, clock_now());
    return engine->table;
}

const struct channel *engine_channel(const struct engine *engine, uint32_t number)
{
    return channels_get(engine_channels(engine), number);
}

struct channel_cause engine_channel_cause(const struct engine *engine,
                                          const struct channel *channel)
{
    return sources_explain(engine->sources, channel);
}

struct feed *engine_subscribe(struct engine *engine, const struct feed_options *options)
{
    return feed_new(engine->table, options);
}

uint16_t engine_health(const struct engine *engine)
{
    const struct config *config = engine->config;
    unsigned health = (engine->switches.stopped ? 0 : HEALTH_RUNNING) |
                      channels_health(engine_channels(engine)) |
                      (clock_is_set() ? 0 : HEALTH_CLOCK_NOT_SET) |
                      (switches_cannot_be_saved(&engine->switches) ? HEALTH_NOT_SAVED : 0);
    for (uint16_t i = 0; i < config->driver_span; i++) {
        if (config->drivers[i] && config->drivers[i]->relay->simulated)
            health |= HEALTH_SIMULATED;
        struct driver_report driver = relays_status(drivers_relays(engine->drivers), i);
        health |= (driver.state == DRIVER_DOWN ? HEALTH_LINK_DOWN : 0) |
                  (driver.has_rival ? HEALTH_RIVAL : 0);
    }
    return (uint16_t)health;
}

struct journal *engine_journal(const struct engine *engine)
{
    return engine->journal;
}

const char *engine_reload_refusal(const struct engine *engine)
{
    return engine->reload_refusal;
}

uint32_t engine_heartbeat(const struct engine *engine)
{
    return (uint32_t)((clock_now() - engine->started) / SECOND);
}

struct driver_status engine_driver(const struct engine *engine, uint32_t number)
{
    if (!config_driver(engine->config, number))
        return (struct driver_status){.state = DRIVER_NONE, .cause = ""};
    struct driver_report report = relays_status(drivers_relays(engine->drivers), (uint16_t)number);
    return (struct driver_status){.state = report.state,
                                  .cause = report.cause,
                                  .switched_off = engine->switches.drivers[number].power_off,
                                  .sockets_off = engine->switches.drivers[number].sockets_off,
                                  .relay_version = report.relay_version,
                                  .hardware_id = report.hardware_id,
                                  .hardware_version = report.hardware_version,
                                  .firmware = report.firmware};
}

struct source_status engine_source(const struct engine *engine, const struct source_config *source)
{
    if (!source)
        return (struct source_status){.cause = ""};
    channels_expire(engine->table, clock_now());
    return sources_status(engine->sources, source);
}

bool engine_has_in_service(const struct engine *engine, const struct source_config *source)
{
    for (uint32_t i = 0; i < source->step_count; i++)
        if (drivers_has_in_service(engine->drivers, source->steps[i]->instrument))
            return true;
    if (source->instrument)
        return drivers_has_in_service(engine->drivers, source->instrument);
    return !source->step_count &&
           (!source->channel_count ||
            channel_is_in_service(channels_get(engine->table, source->channels[0].number)));
}

struct source_status engine_instrument(const struct engine *engine, uint32_t number)
{
    return engine_source(engine, config_source(engine->config, number));
}

struct image *engine_look_at_image(struct engine *engine, uint32_t number)
{
    const struct instrument_config *instrument = config_instrument(engine->config, number);
    if (instrument)
        acquisition_look_at_image(sources_get(engine->sources, instrument->as_source));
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
    return operations_add_caller(engine->operations, bus, finished, context);
}

enum result_code operation_check(const struct engine *engine, enum access access,
                                 const struct operation *operation)
{
    return operations_check(engine->operations, access, operation);
}

enum result_code operation_trigger(struct engine *engine, enum access access, uint32_t instrument)
{
    return operations_trigger(engine->operations, access, instrument);
}

/* The start. */

struct simulation *engine_simulation(const struct engine *engine)
{
    return drivers_simulation(engine->drivers);
}

static void on_driver_changed(void *context, uint16_t driver, bool inhibit_changed)
{
    struct engine *engine = context;
    if (inhibit_changed)
        sources_review_driver(engine->sources, driver);
    notify_driver_changed(&engine->observers, driver);
}

static enum quality quality_of_expired(void *context, const struct source_config *source)
{
    struct engine *engine = context;
    bool stopped = engine->switches.stopped && source->period != NEVER;
    engine->counts.stale_readings += !stopped;
    return stopped ? QUALITY_STOPPED : QUALITY_STALE;
}

static void build_parts(struct engine *engine, const struct engine_options *options)
{
    struct loop *loop = engine->loop;
    struct engine_counts *counts = &engine->counts;
    /* A single `acquire` prints its readings at the end, however long the others took. */
    engine->table = channels_new(loop, engine->config,
                                 &(struct channel_table_options){.keep_fresh = !options->serve,
                                                                 .expire_as = quality_of_expired,
                                                                 .context = engine});
    engine->drivers =
        drivers_new(loop, engine->config, &engine->switches, options, on_driver_changed, engine);
    engine->acquisitions = acquisitions_new(loop, drivers_relays(engine->drivers), options->serve,
                                            &counts->measurements);
    engine->sources = sources_new(
        &(struct sources_options){loop, engine->table, &engine->observers, engine->drivers,
                                  engine->acquisitions, &engine->switches.stopped, options->serve});
    engine->operation_context =
        (struct operation_context){engine->config,  engine->table,     engine->sources,
                                   engine->drivers, &engine->switches, engine->journal};
    engine->operations =
        operations_new(loop, &engine->operation_context, options->serve, &counts->operations);
    if (!options->serve)
        return;
    engine->status_log = status_log_new(engine, &counts->operations.quiet_log_lines);
    engine->recovery = recovery_new(loop, &engine->operation_context, &counts->socket_power_cycles);
}

/* The most that the relays and buses have open, without their clients. */
static size_t descriptors_needed(const struct config *config)
{
    enum { FOR_A_BUS = 4 }; /* its ports, serial device or segments */
    size_t count = config->adapter_count * FOR_A_BUS;
    for (size_t i = 0; i < config->relay_count; i++) {
        size_t connection = config->relays[i]->simulated ? 2 : 1; /* both ends, or ours */
        /* With `listen`, also its port and a connection for a LWDAQ client. */
        count += config->relays[i]->listen.length ? 2 * connection + 1 : connection;
    }
    return count;
}

/* What the start and a reload both do with the present configuration. */
static bool configure_parts(struct engine *engine, struct diag *diag)
{
    engine->operation_context.config = engine->config;
    acquisitions_configure(engine->acquisitions, engine->config);
    sources_configure(engine->sources, engine->config);
    bool listening = drivers_configure(engine->drivers, engine->config, diag);
    sources_review(engine->sources);
    return listening;
}

static void free_engine(struct engine *engine)
{
    buses_close(&engine->buses);
    status_log_free(engine->status_log);
    recovery_free(engine->recovery);
    sources_free(engine->sources);
    operations_free(engine->operations);
    switches_close(&engine->switches);
    journal_close(engine->journal);
    drivers_free(engine->drivers);
    acquisitions_free(engine->acquisitions);
    channels_free(engine->table);
    config_release(engine->config);
    counters_remove(&engine->counter_set);
    free(engine);
}

static void begin_recording(struct engine *engine)
{
    journal_start(engine->journal, engine->config);
    engine->recorder = journal_recorder_new(engine, engine->drivers);
    log_switched_off(engine);
}

struct engine *engine_start(struct loop *loop, struct config *config,
                            const struct engine_options *options, struct diag *diag)
{
    struct engine *engine = NEW(struct engine);
    engine->journal = options->serve ? journal_open(loop, config) : NULL;
    if (!switches_open(&engine->switches, loop, config, &engine->counts.state_write_failures,
                       diag)) {
        journal_close(engine->journal);
        free(engine);
        return NULL;
    }
    if (options->no_switching)
        switches_disable(&engine->switches, config);
    engine->loop = loop;
    engine->config = config_retain(config);
    engine->started = clock_now();
    TAILQ_INIT(&engine->observers.list);
    counters_add(&loop->counters, &engine->counter_set, "engine", "", counters, &engine->counts);
    build_parts(engine, options);
    admission_reserve(descriptors_needed(config));
    if (!configure_parts(engine, diag) ||
        (options->serve && !buses_open(&engine->buses, engine, diag))) {
        free_engine(engine);
        return NULL;
    }
    if (options->serve)
        begin_recording(engine);
    return engine;
}

/* Reloads and the stop. */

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
    struct relays *relays = drivers_relays(engine->drivers);
    nanos deadline = clock_now() + MAX_WIND_DOWN;
    sources_review(engine->sources);
    while (!relays_are_idle(relays) && clock_now() < deadline && stop_allows(engine, ends_by))
        loop_turn_briefly(engine->loop);
    relays_abort(relays);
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

void engine_refuse_reload(struct engine *engine, const char *cause)
{
    text_make_printable(text_format(engine->reload_refusal, JOURNAL_TEXT_SIZE, "%s", cause));
    journal_record(engine->journal, JOURNAL_REFUSED_RELOAD, JOURNAL_GATEWAY, "reload refused: %s",
                   cause);
    ports_drop_claims();
    engine->counts.refused_reloads++;
}

/* To the adapters, all of this is one moment. */
static void replace_configuration(struct engine *engine, struct config *config, struct diag *diag)
{
    struct config *old = engine->config;
    observers_begin_reload(&engine->observers, engine->table);
    engine->config = config_retain(config);
    switches_reconfigure(&engine->switches, old, config);
    channels_reconfigure(engine->table, config);
    configure_parts(engine, diag);
    observers_end_reload(&engine->observers, engine->table, config);
    config_release(old);
}

void engine_commit_reload(struct engine *engine, struct config *config, struct diag *diag)
{
    drivers_pause_changed(engine->drivers, config);
    wind_down(engine, RELOAD_ENDS_BY);
    operations_announce(engine->operations);
    buses_commit(&engine->buses, config);
    admission_apply_allow();
    admission_reserve(descriptors_needed(config));
    journal_configure(engine->journal, config);
    journal_record(engine->journal, JOURNAL_RELOAD, JOURNAL_GATEWAY,
                   "reloaded %s: map checksum 0x%08X", config->path, config->map_checksum);
    *engine->reload_refusal = '\0';
    replace_configuration(engine, config, diag);
    buses_open(&engine->buses, engine, diag);
    ports_drop_claims();
    switches_save(&engine->switches, config, NULL);
    engine->counts.reloads++;
}

void engine_stop(struct engine *engine)
{
    if (!engine->stop_asked)
        engine->stop_asked = clock_now();
    journal_recorder_free(
        engine->recorder); /* what the stop itself does to the channels is no news */
    operations_close(engine->operations);
    drivers_close(engine->drivers);
    wind_down(engine, WIND_DOWN_ENDS_BY);
    relays_log_left_awake(drivers_relays(engine->drivers));
    switches_save(&engine->switches, engine->config, NULL);
    while (!acquisitions_are_idle(engine->acquisitions) ||
           (switches_are_being_saved(&engine->switches) && stop_allows(engine, SAVING_ENDS_BY)))
        loop_turn_briefly(engine->loop);
    sources_stop(engine->sources);
    operations_announce(engine->operations);
    free_engine(engine);
}
