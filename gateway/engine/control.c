/* Starting, reloading and stopping. */
#include <stdlib.h>
#include <string.h>

#include "gateway/base/admission.h"
#include "gateway/base/log.h"
#include "gateway/engine/private.h"
#include "gateway/engine/status_log.h"
#include "gateway/simulator/simulation.h"
#include "proto/bytes.h"

#define LONGEST_WIND_DOWN (4 * SECOND)

static const struct counter counters[] = {
    COUNTER(struct engine_counts, acquisitions, "Measurements that gave readings, good or not"),
    COUNTER(struct engine_counts, failed_acquisitions, "Measurements that began and gave none"),
    COUNTER(struct engine_counts, missed_blocks, "Blocks of fast channels that were not measured"),
    COUNTER(struct engine_counts, stale_readings, "Readings that outlived their max_age"),
    COUNTER(struct engine_counts, quiet_log_lines, "Events left out of the log, as too many came"),
    COUNTER(struct engine_counts, operations, "Operations that were accepted"),
    COUNTER(struct engine_counts, refused_operations, "Operations that were refused at once"),
    COUNTER(struct engine_counts, failed_operations,
            "Accepted operations that did not end as done"),
    COUNTER(struct engine_counts, reloads, "Configurations taken on SIGHUP"),
    COUNTER(struct engine_counts, refused_reloads, "Configurations refused on SIGHUP"),
    COUNTER(struct engine_counts, state_write_failures, "Failures to write the state folder"),
    {0},
};

static int connect_simulated(void *context, const struct relay_config *relay)
{
    return simulation_connect(((struct engine *)context)->simulation, relay);
}

static void on_driver_changed(void *context, uint16_t driver, bool failed_changed)
{
    struct engine *engine = context;
    if (failed_changed)
        engine_review_driver(engine, driver);
    NOTIFY(engine, driver_changed, driver);
}

void engine_review_driver(struct engine *engine, uint16_t driver)
{
    FOR_INSTRUMENTS (instrument, engine)
        if (instrument->config->place.driver == driver ||
            instrument->config->source.driver == driver)
            instrument_review(instrument);
}

void engine_settle_devices(struct engine *engine, uint16_t driver)
{
    FOR_INSTRUMENTS (instrument, engine) {
        if (instrument->config->place.driver == driver)
            relays_settle(engine->relays, instrument->config->place);
        if (instrument->config->source.driver == driver)
            relays_settle(engine->relays, instrument->config->source);
    }
}

static void build_tables(struct engine *engine, struct config *config)
{
    admission_reserve(config->relay_count, config->adapter_count);
    engine->config = config_retain(config);
    engine->instruments = xcalloc(config->instrument_span, sizeof *engine->instruments);
    for (uint32_t i = 0; i < config->instrument_span; i++)
        if (config->instruments[i])
            instrument_init(&engine->instruments[i], engine, config->instruments[i]);
}

static void free_tables(struct config *config, struct instrument *instruments)
{
    for (uint32_t i = 0; i < config->instrument_span; i++)
        instrument_free(&instruments[i]);
    free(instruments);
    config_release(config);
}

static void start_instruments(struct engine *engine)
{
    engine->paused = false;
    FOR_INSTRUMENTS (instrument, engine) {
        const struct instrument_config *config = instrument->config;
        if (engine->switches.stopped && config->period != NEVER)
            publish_quality(instrument, QUALITY_STOPPED);
        /* A single `acquire` must leave alone the devices that it does not read. */
        if (engine->options.serve)
            instrument_settle(instrument);
        instrument_review(instrument);
    }
}

static void do_nothing(void *context)
{
}

static void wind_down(struct engine *engine, bool for_good)
{
    struct timer *tick = timer_new(engine->loop, do_nothing, NULL);
    nanos deadline = clock_now() + LONGEST_WIND_DOWN;
    engine->paused = true;
    relays_pause(engine->relays, for_good);
    for (;;) {
        bool late = clock_now() >= deadline;
        if (late)
            relays_abort(engine->relays);
        if ((late || relays_are_quiet(engine->relays)) && !engine->measurements &&
            !engine->switches.saving)
            break;
        timer_after(tick, 10 * MILLISECOND);
        loop_turn(engine->loop);
    }
    announce_ended_callers(engine);
    timer_free(tick);
}

static void free_engine(struct engine *engine)
{
    buses_close(engine);
    relays_free(engine->relays);
    simulation_free(engine->simulation);
    status_log_free(engine->status_log);
    channels_free(engine->channels);
    free_tables(engine->config, engine->instruments);
    counters_remove(&engine->counter_set);
    timer_free(engine->announce_timer);
    free(engine);
}

struct engine *engine_start(struct loop *loop, struct config *config,
                            const struct engine_options *options, struct diag *diag)
{
    struct engine *engine = NEW(struct engine);
    engine->loop = loop;
    engine->options = *options;
    engine->started = clock_now();
    engine->announce_timer = timer_new(loop, announce_ended_callers, engine);
    TAILQ_INIT(&engine->observers);
    TAILQ_INIT(&engine->ended);
    TAILQ_INIT(&engine->switches.in_save);
    TAILQ_INIT(&engine->switches.in_next_save);
    counters_add(&loop->counters, &engine->counter_set, "engine", "", counters, &engine->counts);
    /* A single `acquire` prints its readings at the end, however long the others took. */
    engine->channels =
        channels_new(loop, config,
                     &(struct channel_table_options){.keep_fresh = !options->serve,
                                                     .expire_as = expired_reading_quality,
                                                     .context = engine});
    engine->status_log = options->serve ? status_log_new(engine) : NULL;
    build_tables(engine, config);
    engine->simulation = simulation_new(loop, config);
    engine->relays =
        relays_new(&(struct relays_plan){.links = {.loop = loop,
                                                   .connect_simulated = connect_simulated,
                                                   .simulation = engine,
                                                   .trace = options->trace},
                                         .switches = engine->switches.drivers,
                                         .serve = options->serve,
                                         .driver_changed = on_driver_changed,
                                         .context = engine});

    bool good = switches_load(engine, diag);
    good &= relays_configure(engine->relays, config, diag);
    if (good)
        start_instruments(engine);
    if (good && (!options->serve || buses_follow(engine, config, diag)))
        return engine;
    free_engine(engine);
    return NULL;
}

static void inherit(struct instrument *instrument, struct instrument *old)
{
    const struct instrument_config *config = instrument->config;
    bool all_kept = true;
    for (uint32_t i = 0; i < config->channel_count; i++) {
        uint32_t number = config->channels[i].number;
        all_kept &=
            status_quality(engine_channel(instrument->engine, number)->status) != QUALITY_WAITING;
    }
    if (all_kept && config->period == old->config->period)
        instrument->due = old->due;
    if (config->type->state_size)
        memcpy(instrument->state, old->state, config->type->state_size);
    instrument->image = image_retain(old->image);
    instrument->cause = old->cause;
    instrument->missed = old->missed;
    instrument->settled = true;
}

static void replace_configuration(struct engine *engine, struct config *config)
{
    struct config *old = engine->config;
    struct instrument *old_instruments = engine->instruments;
    char *switches = switches_print(engine);
    channels_reconfigure(engine->channels, config);
    build_tables(engine, config);
    switches_restore(engine, switches);
    free(switches);
    FOR_INSTRUMENTS (instrument, engine) {
        const struct instrument_config *before =
            config_find_instrument(old, instrument->config->name);
        if (before && old_instruments[before->number].waiting.triggered)
            instrument->waiting.anyone = instrument->waiting.triggered = true;
        if (before && before->fingerprint == instrument->config->fingerprint)
            inherit(instrument, &old_instruments[before->number]);
    }
    struct diag diag = {.file = config->path};
    relays_configure(engine->relays, config, &diag);
    diag_log(&diag);
    if (!simulation_matches(engine->simulation, config)) {
        simulation_free(engine->simulation);
        engine->simulation = simulation_new(engine->loop, config);
    }
    free_tables(old, old_instruments);
}

bool engine_reload(struct engine *engine, struct config *config, struct diag *diag)
{
    wind_down(engine, false);
    bool taken = buses_follow(engine, config, diag);
    if (taken) {
        NOTIFY(engine, reconfiguring);
        replace_configuration(engine, config);
        NOTIFY(engine, reconfigured);
        switches_save(engine, NULL);
    } else {
        relays_resume(engine->relays);
    }
    ++*(taken ? &engine->counts.reloads : &engine->counts.refused_reloads);
    start_instruments(engine);
    return taken;
}

void engine_count_refused_reload(struct engine *engine)
{
    engine->counts.refused_reloads++;
}

void engine_stop(struct engine *engine)
{
    wind_down(engine, true);
    relays_log_left_awake(engine->relays);
    FOR_INSTRUMENTS (instrument, engine)
        publish_quality(instrument, QUALITY_STOPPED);
    free_engine(engine);
}
