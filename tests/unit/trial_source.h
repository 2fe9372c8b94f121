/* The smallest kind of source that measures: [uptime NAME] gives the channel NAME.s, which is the
 * box's uptime. docs/development.md has it as the pattern for a new kind. */
#pragma once

#include "gateway/engine/sources.h"
#include "gateway/loader/loader.h"

struct uptime_settings {
    nanos period;
    uint32_t number;
};

static const struct key uptime_keys[] = {
    {KEY(struct uptime_settings, period, key_duration), .fallback = "1s", CHOICES("manual"),
     .min = 0.01, .max = YEAR_SECONDS, .doc = "Between two readings"},
    {KEY(struct uptime_settings, number, key_integer), .max = MAX_INSTRUMENTS - 1,
     .doc = "Pins its number"},
    {0},
};

static bool load_uptime(struct loader *loader, struct source_config *source)
{
    struct arena *arena = &loader->config->arena;
    struct uptime_settings settings = {.number = source->number};
    bool good = keys_read(uptime_keys, source->section, &settings, arena, loader->diag);
    keys_refuse_unknown((const struct key *[]){uptime_keys, NULL}, source->section, loader->diag);
    source->number = settings.number;
    source->period = settings.period;
    source->origin = "the box's clock";
    source->fingerprint = 1; /* none of its keys changes what a reading means */
    source->channel_count = 1;
    source->channels = arena_alloc(arena, 1, sizeof *source->channels);
    source->channels[0] = plain_channel;
    source->channels[0].name = arena_printf(arena, "%s.s", source->name);
    source->channels[0].unit = "s";
    return good;
}

struct uptime {
    struct source source;
    struct timer *timer;
    nanos due;
};

static void measure_uptime(void *context)
{
    struct uptime *uptime = context;
    struct source *source = &uptime->source;
    nanos now = clock_now();
    request_list_move(&source->next, &source->present);
    channels_publish(source_table(source), source->config,
                     &(struct reading){to_seconds(now), QUALITY_GOOD}, now);
    request_list_complete(&source->present,
                          &(struct outcome){.code = RESULT_DONE, .cause = "", .measured = true});
    if (source_is_periodic(source))
        uptime->due = now + source->config->period;
    source_review(source);
}

static void review_uptime(struct source *source)
{
    struct uptime *uptime = (struct uptime *)source;
    if (!request_list_is_empty(&source->next))
        timer_at(uptime->timer, 0);
    else
        timer_at(uptime->timer, source_is_periodic(source) ? uptime->due : NEVER);
}

static void open_uptime(struct source *source)
{
    ((struct uptime *)source)->timer = timer_new(source_loop(source), measure_uptime, source);
}

static void close_uptime(struct source *source)
{
    timer_free(((struct uptime *)source)->timer);
}

static const struct source_kind uptime_kind = {
    .section = "uptime",
    .is_numbered = true,
    .load = load_uptime,
    .keys = uptime_keys,
    .state_size = sizeof(struct uptime),
    .open = open_uptime,
    .close = close_uptime,
    .review = review_uptime,
};
