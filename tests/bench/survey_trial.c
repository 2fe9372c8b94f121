/* Runs a configuration in simulated time until its cycle `survey` has made one run. Prints that
 * run's seconds and failed steps, the longest time in seconds between two readings of an instrument
 * outside the cycle, and how often such an instrument was seen not to be good. */
#include <signal.h>
#include <stdlib.h>

#include "gateway/base/log.h"
#include "gateway/engine/control.h"
#include "gateway/engine/engine.h"
#include "gateway/loader/loader.h"
#include "proto/bytes.h"

#define SAMPLING_INTERVAL SECOND

struct trial {
    struct engine *engine;
    struct timer *timer;
    nanos *last_measured; /* by instrument */
    nanos longest_gap;
    unsigned not_good;
};

static double value_of(const struct trial *trial, const char *name)
{
    const struct channel_config *channel = config_find_channel(engine_config(trial->engine), name);
    return engine_channel(trial->engine, channel->number)->value;
}

/* An instrument's first gap runs from the start, and its last one is still open. */
static void sample(void *context)
{
    struct trial *trial = context;
    FOR_INSTRUMENTS (each, engine_config(trial->engine)) {
        const struct channel *channel = engine_channel(trial->engine, each->channels[0].number);
        nanos *last = &trial->last_measured[each->number];
        if (each->in_a_cycle)
            continue;
        nanos end = channel->measured > *last ? channel->measured : clock_now();
        trial->longest_gap = MAX(trial->longest_gap, end - *last);
        trial->not_good += channel->readings && !channel_is_good(channel);
        *last = MAX(*last, channel->measured);
    }
    timer_after(trial->timer, SAMPLING_INTERVAL);
}

int main(int argc, char **argv)
{
    static const struct adapter_kind *const no_adapters[] = {NULL};
    if (argc != 2)
        return 2;
    struct diag diag = {.file = argv[1]};
    struct loop *loop = loop_new_simulated();
    struct config *config =
        config_load(&(struct catalogue){no_adapters, instrument_types, source_kinds}, &diag);
    signal(SIGPIPE, SIG_IGN);
    log_set_threshold(LEVEL_ERROR);
    struct trial trial = {0};
    if (config)
        trial.engine = engine_start(loop, config, &(struct engine_options){.serve = true}, &diag);
    if (!trial.engine) {
        diag_print(&diag, stderr);
        return 2;
    }
    trial.last_measured = xcalloc(config->instrument_span, sizeof(nanos));
    for (uint32_t i = 0; i < config->instrument_span; i++)
        trial.last_measured[i] = clock_now();
    trial.timer = timer_new(loop, sample, &trial);
    sample(&trial);
    while (!(value_of(&trial, "survey.failed") >= 0))
        loop_turn(loop);
    printf("%.3f %.0f %.3f %u\n", value_of(&trial, "survey.duration"),
           value_of(&trial, "survey.failed"), to_seconds(trial.longest_gap), trial.not_good);
    timer_free(trial.timer);
    engine_stop(trial.engine);
    loop_free(loop);
    config_release(config);
    diag_clear(&diag);
    free(trial.last_measured);
    return 0;
}
