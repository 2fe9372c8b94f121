/* A whole gateway without adapters, on simulated hardware and simulated time. */
#pragma once

#include <signal.h>

#include "gateway/base/log.h"
#include "gateway/engine/control.h"
#include "gateway/engine/operations.h"
#include "tests/unit/site.h"

struct running {
    struct loop *loop;
    struct engine *engine;
    struct caller *caller;
};

/* Takes over both. */
static inline struct running running_with(struct loop *loop, struct config *config,
                                          struct engine_options options)
{
    static const struct adapter_config bus = {.label = "test", .access = ACCESS_CONTROL};
    struct diag diag = {.file = ""};
    struct running running = {.loop = loop};
    signal(SIGPIPE, SIG_IGN);
    log_set_threshold(LEVEL_ERROR);
    running.engine = must(engine_start(running.loop, config, &options, &diag));
    running.caller = caller_new(running.engine, &bus, NULL, NULL);
    config_release(config);
    return running;
}

static inline struct running running_on(struct loop *loop, struct config *config)
{
    return running_with(loop, config, (struct engine_options){.serve = true});
}

static inline struct running running_start(const char *text)
{
    return running_on(loop_new_simulated(), good_config(text));
}

static inline void running_stop(struct running *running)
{
    caller_free(running->caller);
    engine_stop(running->engine);
    loop_free(running->loop);
}

/* Takes over `config`. Returns how long it took. */
static inline nanos running_reload_with(struct running *running, struct config *config)
{
    struct diag diag = {.file = ""};
    nanos began = clock_now();
    assert_true(engine_prepare_reload(running->engine, config, &diag));
    engine_commit_reload(running->engine, config, &diag);
    assert_int_equal(diag.errors, 0);
    config_release(config);
    return clock_now() - began;
}

static inline nanos running_reload(struct running *running, const char *text)
{
    return running_reload_with(running, good_config(text));
}

static inline void note_the_end(void *context)
{
    *(bool *)context = true;
}

static inline void run_for(struct running *running, nanos time)
{
    bool over = false;
    struct timer *timer = timer_new(running->loop, note_the_end, &over);
    timer_after(timer, time);
    while (!over)
        loop_turn(running->loop);
    timer_free(timer);
}

static inline enum result_code await_result(struct running *running)
{
    nanos deadline = clock_now() + 600 * SECOND;
    while (caller_code(running->caller) == RESULT_PENDING && clock_now() < deadline)
        loop_turn_briefly(running->loop);
    return caller_code(running->caller);
}

static inline enum result_code operate(struct running *running, struct operation operation)
{
    caller_start(running->caller, &operation, NULL);
    return await_result(running);
}

static inline struct operation acquiring(const struct running *running, const char *name)
{
    const struct source_config *instrument =
        config_find_source(engine_config(running->engine), name);
    assert_non_null(instrument);
    return (struct operation){.kind = OPERATION_ACQUIRE, .target = (uint16_t)instrument->number};
}

static inline const struct channel *channel_named(const struct running *running, const char *name)
{
    const struct channel_config *channel =
        config_find_channel(engine_config(running->engine), name);
    assert_non_null(channel);
    return engine_channel(running->engine, channel->number);
}

static inline enum quality quality_of(const struct running *running, const char *name)
{
    return status_quality(channel_named(running, name)->status);
}

/* The sum over the sets of a group. */
static inline uint64_t counted(const struct running *running, const char *group, const char *name)
{
    uint64_t sum = 0;
    bool found = false;
    const struct counter_set *set;
    TAILQ_FOREACH (set, &running->loop->counters, entry) {
        for (const struct counter *counter = set->table; counter->name; counter++) {
            bool matches = strcmp(set->group, group) == 0 && strcmp(counter->name, name) == 0;
            sum += matches ? counter_value(set, counter) : 0;
            found |= matches;
        }
    }
    assert_true(found);
    return sum;
}
