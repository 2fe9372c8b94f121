/* Keeps the two segments: starts a run for each set of definitions, feeds it from the engine, and
 * replaces a segment that has been damaged. */
#include "adapters/shm/shm.h"

#include <event2/event.h>
#include <stdlib.h>
#include <string.h>
#include <sys/inotify.h>
#include <unistd.h>

#include "adapters/shm/commands.h"
#include "adapters/shm/schedule.h"
#include "adapters/shm/segment_file.h"
#include "adapters/shm/writer.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

#define REPAIR_INTERVAL SECOND
#define UNHEALTHY_AFTER_DAMAGE (10 * SECOND)
#define DAMAGE_LOG_SPACING (60 * SECOND)

struct shm_counters {
    struct shm_command_counters commands;
    uint64_t runs, damages, blocks_skipped, bursts_dropped;
};

static const struct counter counter_table[] = {
    {"requests", offsetof(struct shm_counters, commands.requests),
     "Operations and commands asked for"},
    {"bad_requests", offsetof(struct shm_counters, commands.bad_requests),
     "Requests ignored for a wrong check word"},
    COUNTER(struct shm_counters, runs, "Data segments made"),
    COUNTER(struct shm_counters, damages, "Times that a segment was found damaged or removed"),
    COUNTER(struct shm_counters, blocks_skipped,
            "Blocks not written while the gateway was held up"),
    COUNTER(struct shm_counters, bursts_dropped, "Bursts that came too late for their block"),
    {0},
};

struct shm {
    struct engine *engine;
    const struct adapter_config *config;
    struct segment_file data_file, command_file;
    struct shm_writer *writer;     /* NULL while there is no run */
    struct shm_commands *commands; /* NULL while there is no command segment */
    bool reconfiguring;
    uint32_t run;
    struct block_schedule schedule;
    int64_t second;       /* the Unix second that was last announced */
    uint32_t clock_steps; /* those that the times in the segment have followed */
    struct timer *timer;
    struct event *inotify; /* NULL if the kernel cannot tell us of writes; ticks serve them then */
    struct observer observer;
    struct feed *feed;
    nanos next_repair, unhealthy_until;
    struct throttle damage_log;
    const char *fault; /* why the last attempt to make a segment failed, or NULL */
    struct shm_counters counters;
    struct counter_set counter_set;
};

/* From the clock, so that it differs from that of an earlier gateway too. */
static uint32_t new_run_number(uint32_t last)
{
    uint32_t run = (uint32_t)(clock_unix() / MILLISECOND) % INT32_MAX + 1;
    return run <= last && last - run < 1000 ? last % INT32_MAX + 1 : run;
}

static void end_commands(struct shm *shm)
{
    commands_free(shm->commands);
    shm->commands = NULL;
}

static void end_run(struct shm *shm, uint32_t error)
{
    if (shm->writer)
        writer_end(shm->writer, error);
    writer_free(shm->writer);
    shm->writer = NULL;
}

static bool start_commands(struct shm *shm)
{
    struct segment_file *file = &shm->command_file;
    end_commands(shm);
    void *base = segment_file_create(file, sizeof(struct daqnet_commands));
    struct mapped_file old;
    if (base)
        *(struct daqnet_command_label *)base = command_label(shm->run);
    if (!base || !segment_file_publish(file, &old)) {
        shm->fault = file->cause;
        return false;
    }
    mapped_file_close(&old);
    shm->commands = commands_new(shm->engine, shm->config, base, shm->run, &shm->counters.commands);
    if (shm->inotify)
        inotify_add_watch(event_get_fd(shm->inotify), file->path, IN_MODIFY | IN_DONT_FOLLOW);
    return true;
}

static void write_everything(struct shm *shm, struct shm_writer *writer)
{
    const struct config *config = engine_config(shm->engine);
    for (uint32_t number = 0; number < config->channel_span; number++)
        writer_put_reading(writer, number, engine_channel(shm->engine, number));
    for (uint32_t number = 0; number < MAX_DRIVERS; number++)
        writer_put_driver(writer, number, engine_driver(shm->engine, number).state);
    writer_put_heartbeat(writer, engine_health(shm->engine));
}

/* The old run ends only once the new one can be found, so its readers see no fault between. */
static bool start_run(struct shm *shm)
{
    const struct config *config = engine_config(shm->engine);
    shm->run = new_run_number(shm->run);
    shm->fault = NULL;
    struct shm_writer *writer = writer_new(config, shm->run);
    void *base = segment_file_create(&shm->data_file, writer_size(writer));
    if (base) {
        writer_begin(writer, base);
        write_everything(shm, writer);
        start_commands(shm);
    }
    struct mapped_file old;
    if (!base || !segment_file_publish(&shm->data_file, &old)) {
        writer_free(writer);
        end_run(shm, DAQNET_ERROR_ENDED);
        end_commands(shm);
        shm->fault = shm->data_file.cause;
        return false;
    }
    end_run(shm, 0);
    mapped_file_close(&old);
    shm->writer = writer;
    shm->counters.runs++;
    block_schedule_free(&shm->schedule);
    block_schedule_init(&shm->schedule, config->fast_count, clock_now(), clock_unix());
    return !shm->fault;
}

static void report_damage(struct shm *shm, const struct segment_file *file, const char *damage)
{
    shm->counters.damages++;
    if (throttle_allows(&shm->damage_log, 1, DAMAGE_LOG_SPACING))
        log_warning("%s: the segment %s was %s by another program; making a new one",
                    shm->config->label, file->name, damage);
    shm->unhealthy_until = clock_now() + UNHEALTHY_AFTER_DAMAGE;
}

/* Gives up a segment that someone else has changed. Checking its files costs system calls, so that
 * is done only if `check_files` is set, or to name damage that has been found. */
static void check_segments(struct shm *shm, bool check_files)
{
    if (shm->writer) {
        bool intact = writer_verify(shm->writer);
        const char *damage = check_files || !intact ? segment_file_damage(&shm->data_file) : NULL;
        if (damage || !intact) {
            report_damage(shm, &shm->data_file, damage ? damage : "overwritten");
            end_run(shm, DAQNET_ERROR_DAMAGED);
        }
    }
    if (shm->commands) {
        bool intact = commands_are_intact(shm->commands);
        const char *damage =
            check_files || !intact ? segment_file_damage(&shm->command_file) : NULL;
        if (damage || !intact) {
            report_damage(shm, &shm->command_file, damage ? damage : "overwritten");
            end_commands(shm);
        }
    }
}

/* Calls `start`, and logs a change between success and failure. */
static void restart(struct shm *shm, bool (*start)(struct shm *))
{
    bool had_fault = shm->fault;
    shm->fault = NULL;
    start(shm);
    if (shm->fault && !had_fault)
        log_error("%s: %s", shm->config->label, shm->fault);
    else if (!shm->fault && had_fault)
        log_info("%s: the segment %s is back", shm->config->label, shm->data_file.name);
}

static void repair(struct shm *shm)
{
    if ((shm->writer && shm->commands) || clock_now() < shm->next_repair)
        return;
    shm->next_repair = clock_now() + REPAIR_INTERVAL;
    restart(shm, shm->writer ? start_commands : start_run);
}

static void write_due_blocks(struct shm *shm)
{
    struct due_block due;
    while (block_schedule_take(&shm->schedule, clock_now(), clock_unix(), &due)) {
        shm->counters.blocks_skipped += due.skipped;
        writer_put_block(shm->writer, due.slot, due.skipped, due.bursts);
    }
}

static void set_timer(struct shm *shm)
{
    nanos unix_now = clock_unix();
    nanos next = shm->writer ? block_schedule_deadline(&shm->schedule) : unix_now + BLOCK_TIME;
    next = MIN(next, (shm->second + 1) * SECOND);
    timer_after(shm->timer, MIN(next - unix_now, 2 * BLOCK_TIME));
}

/* The writer, unless there is no run, or the engine's numbers are no longer the run's. */
static struct shm_writer *current_writer(const struct shm *shm)
{
    return shm->reconfiguring ? NULL : shm->writer;
}

static void write_changes(void *context)
{
    struct shm *shm = context;
    struct shm_writer *writer = current_writer(shm);
    bool any = false;
    for (struct feed_change change; writer && feed_next(shm->feed, &change); any = true)
        writer_put_reading(writer, change.number, change.channel);
    if (any)
        writer_announce_change(writer);
}

/* A fresh heartbeat tells readers that the readings are current, so write expired ones first. */
static void write_heartbeat(struct shm *shm)
{
    write_changes(shm);
    writer_put_heartbeat(shm->writer, engine_health(shm->engine));
}

static void follow_clock(struct shm *shm)
{
    uint32_t steps = channels_clock_steps(engine_channels(shm->engine));
    if (steps != shm->clock_steps)
        feed_repeat(shm->feed);
    shm->clock_steps = steps;
}

static void on_tick(void *context)
{
    struct shm *shm = context;
    int64_t second = clock_unix() / SECOND;
    bool new_second = second != shm->second;
    shm->second = second;
    follow_clock(shm);
    check_segments(shm, new_second);
    repair(shm);
    if (shm->commands && new_second)
        commands_serve_command_word(shm->commands);
    if (shm->commands)
        commands_serve_mailboxes(shm->commands);
    if (shm->writer) {
        write_heartbeat(shm);
        if (new_second)
            writer_announce_second(shm->writer);
        write_due_blocks(shm);
    }
    set_timer(shm);
}

static void on_commands_written(evutil_socket_t fd, short what, void *context)
{
    struct shm *shm = context;
    char events[1024];
    if (read(fd, events, sizeof events) > 0 && shm->commands)
        commands_serve_mailboxes(shm->commands);
}

static void on_running_changed(void *context)
{
    struct shm *shm = context;
    if (current_writer(shm))
        write_heartbeat(shm);
}

static void on_driver_changed(void *context, uint32_t number)
{
    struct shm *shm = context;
    if (current_writer(shm))
        writer_put_driver(shm->writer, number, engine_driver(shm->engine, number).state);
    on_running_changed(shm);
}

static void on_block_measured(void *context, const struct instrument_config *instrument,
                              const struct fast_block *burst)
{
    struct shm *shm = context;
    if (!current_writer(shm))
        return;
    /* If the gateway was held up, older blocks must make room first. */
    if (burst->slot > shm->schedule.next_slot + 1)
        write_due_blocks(shm);
    if (block_schedule_add(&shm->schedule, instrument->fast_index, burst))
        set_timer(shm);
    else
        shm->counters.bursts_dropped++;
}

static void on_reconfiguring(void *context)
{
    struct shm *shm = context;
    if (shm->writer)
        write_heartbeat(shm);
    shm->reconfiguring = true;
}

static bool run_can_go_on(const struct shm *shm, const struct config *config)
{
    return shm->writer && writer_fits(shm->writer, config);
}

static void on_reconfigured(void *context)
{
    struct shm *shm = context;
    const struct config *config = engine_config(shm->engine);
    shm->reconfiguring = false;
    if (run_can_go_on(shm, config)) {
        /* The feed does not tell of all that a reload changes, such as a reading's expiry. */
        writer_adopt(shm->writer, config);
        write_everything(shm, shm->writer);
        writer_announce_change(shm->writer);
        return;
    }
    if (shm->writer)
        writer_announce_reconfiguration(shm->writer);
    restart(shm, start_run);
    set_timer(shm);
}

static void close_shm(struct adapter *adapter)
{
    struct shm *shm = (struct shm *)adapter;
    engine_unobserve(shm->engine, &shm->observer);
    feed_free(shm->feed);
    counters_remove(&shm->counter_set);
    end_run(shm, DAQNET_ERROR_ENDED);
    end_commands(shm);
    segment_file_close(&shm->command_file);
    segment_file_close(&shm->data_file);
    if (shm->inotify) {
        int fd = event_get_fd(shm->inotify);
        event_free(shm->inotify);
        close(fd);
    }
    block_schedule_free(&shm->schedule);
    timer_free(shm->timer);
    free(shm);
}

static void subscribe(struct shm *shm, struct loop *loop)
{
    shm->timer = timer_new(loop, on_tick, shm);
    int fd = inotify_init1(IN_NONBLOCK | IN_CLOEXEC);
    if (fd >= 0) {
        shm->inotify =
            must(event_new(loop->base, fd, EV_READ | EV_PERSIST, on_commands_written, shm));
        must_watch(shm->inotify);
    }
    counters_add(&loop->counters, &shm->counter_set, "shm", shm->config->label, counter_table,
                 &shm->counters);
    shm->observer = (struct observer){.driver_changed = on_driver_changed,
                                      .running_changed = on_running_changed,
                                      .block_measured = on_block_measured,
                                      .reconfiguring = on_reconfiguring,
                                      .reconfigured = on_reconfigured,
                                      .context = shm};
    engine_observe(shm->engine, &shm->observer);
    shm->feed =
        engine_subscribe(shm->engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS,
                                                             .wake = write_changes,
                                                             .context = shm});
}

static void init_files(const struct shm_settings *settings, struct segment_file *data,
                       struct segment_file *commands)
{
    segment_file_init(data, settings->name, "", settings->mode, settings->group);
    segment_file_init(commands, settings->name, COMMAND_SUFFIX, settings->command_mode,
                      settings->group);
}

/* Other definitions need new segments, even for an adapter that stays. */
static void prepare_shm(const struct adapter_preparation *preparation)
{
    const struct shm *staying = (const struct shm *)preparation->staying;
    if (staying && run_can_go_on(staying, preparation->config))
        return;
    struct segment_file data, commands;
    init_files(preparation->self->settings, &data, &commands);
    bool held = staying;
    for (struct adapter *const *other = preparation->leaving; *other; other++)
        held |= strcmp(((const struct shm *)*other)->data_file.path, data.path) == 0;
    struct shm_writer *writer = writer_new(preparation->config, 0);
    unsigned line = section_line(preparation->self->section, "name");
    if (!segment_file_check_create(&data, writer_size(writer), held))
        diag_error(preparation->diag, line, "%s", data.cause);
    else if (!segment_file_check_create(&commands, sizeof(struct daqnet_commands), held))
        diag_error(preparation->diag, line, "%s", commands.cause);
    writer_free(writer);
}

static struct adapter *open_shm(struct engine *engine, const struct adapter_config *self,
                                struct diag *diag)
{
    struct shm *shm = NEW(struct shm);
    *shm = (struct shm){.engine = engine, .config = self, .second = clock_unix() / SECOND};
    init_files(self->settings, &shm->data_file, &shm->command_file);
    subscribe(shm, engine_loop(engine));
    if (!start_run(shm)) {
        diag_error(diag, section_line(self->section, "name"), "%s", shm->fault);
        close_shm((struct adapter *)shm);
        return NULL;
    }
    set_timer(shm);
    return (struct adapter *)shm;
}

static bool describe_health(const struct adapter *adapter, char *text, size_t size)
{
    const struct shm *shm = (const struct shm *)adapter;
    bool damaged = clock_now() < shm->unhealthy_until;
    if (shm->fault)
        text_format(text, size, "%s", shm->fault);
    else
        text_format(text, size, "%s, run %u%s", shm->data_file.name, shm->run,
                    damaged ? "; another program has just damaged it" : "");
    return !shm->fault && !damaged;
}

const struct adapter_kind shm_adapter = {
    .name = "shm",
    .keys = shm_keys,
    .settings_size = sizeof(struct shm_settings),
    .check = shm_check,
    .prepare = prepare_shm,
    .open = open_shm,
    .close = close_shm,
    .health = describe_health,
    .locate = shm_locate,
    .print_example = shm_print_example,
};
