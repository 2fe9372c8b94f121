#include "adapters/common/history.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/common/history_ring.h"

struct history {
    struct engine *engine;
    struct history_ring *ring;
    struct feed *feed;
    struct observer observer;
    uint64_t *evictions;
};

struct ring_request {
    struct history_request base;
    struct history_points points;
    struct timer *timer;
};

static struct history_file *registered_file;

void history_register_file(struct history_file *file)
{
    registered_file = file;
}

static void on_changes(void *context)
{
    struct history *history = context;
    for (struct feed_change change; feed_next(history->feed, &change);)
        if (ring_follows(history->ring, change.number))
            ring_record(history->ring, change.channel, clock_now());
}

static void on_reconfigured(void *context)
{
    struct history *history = context;
    ring_configure(history->ring, engine_config(history->engine));
}

struct history *history_new(struct engine *engine, uint64_t *evictions)
{
    struct history *history = NEW(struct history);
    *history = (struct history){
        .engine = engine,
        .ring = ring_new(),
        .feed = engine_subscribe(engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS,
                                                                .wake = on_changes,
                                                                .context = history}),
        .observer = {.reconfigured = on_reconfigured, .context = history},
        .evictions = evictions,
    };
    on_reconfigured(history);
    engine_observe(engine, &history->observer);
    return history;
}

void history_free(struct history *history)
{
    engine_unobserve(history->engine, &history->observer);
    feed_free(history->feed);
    ring_free(history->ring);
    free(history);
}

bool history_is_stored(const struct engine *engine)
{
    return registered_file && registered_file->engine == engine;
}

void history_look_at(struct history *history, const struct channel *channel)
{
    if (!history_is_stored(history->engine))
        *history->evictions += ring_follow(history->ring, channel, clock_now());
}

static void free_ring_request(struct history_request *base)
{
    struct ring_request *request = (struct ring_request *)base;
    points_free(&request->points);
    timer_free(request->timer);
    free(request);
}

static void answer_from_ring(void *context)
{
    struct ring_request *request = context;
    request->base.answer(request->base.context, &request->points, NULL);
    free_ring_request(&request->base);
}

static struct history_request *read_ring(struct history *history, const struct channel *channel,
                                         const char *unit, struct history_selection selection)
{
    struct history_collector collector = {.wanted = selection};
    history_look_at(history, channel);
    if (strcmp(unit, channel->config->unit) == 0)
        ring_collect(history->ring, channel->config->number, clock_offset(), &collector);
    collector_finish(&collector);
    struct ring_request *request = NEW(struct ring_request);
    *request = (struct ring_request){
        .base.cancel = free_ring_request,
        .points = collector.points,
        .timer = timer_new(engine_loop(history->engine), answer_from_ring, request)};
    timer_at(request->timer, 0);
    return &request->base;
}

struct history_request *history_ask(struct history *history, const struct channel *channel,
                                    const char *unit, struct history_selection selection,
                                    history_answer *answer, void *context)
{
    struct history_request *request =
        history_is_stored(history->engine)
            ? registered_file->read(registered_file, channel->config->name, unit, selection)
            : read_ring(history, channel, unit, selection);
    request->answer = answer;
    request->context = context;
    return request;
}

void history_cancel(struct history_request *request)
{
    if (request)
        request->cancel(request);
}
