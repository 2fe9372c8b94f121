#include "adapters/common/history.h"

#include <stdlib.h>
#include <string.h>

#include "adapters/common/history_ring.h"
#include "adapters/history/archive.h"
#include "gateway/base/text.h"

struct history {
    struct engine *engine;
    struct history_ring *ring;
    struct feed *feed;
    struct observer observer;
    uint64_t *evictions;
};

struct history_request {
    struct archive_job job; /* first, so that both have one address */
    struct loop *loop;
    struct timer *soon;     /* for an answer from the ring; otherwise NULL */
    history_answer *answer; /* NULL once it is cancelled */
    void *context;
};

static void on_changes(void *context)
{
    struct history *history = context;
    for (struct change change; feed_next(history->feed, &change);)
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
    return archive_of(engine);
}

void history_look_at(struct history *history, const struct channel *channel)
{
    if (!history_is_stored(history->engine))
        *history->evictions += ring_follow(history->ring, channel, clock_now());
}

static void finish(void *context)
{
    struct history_request *request = context;
    struct store_query *query = &request->job.query;
    if (request->answer)
        request->answer(request->context, query->collector.points);
    else
        points_free(&query->collector.points);
    points_free(&query->newer);
    if (request->soon)
        timer_free(request->soon);
    free(request);
}

struct history_request *history_ask(struct history *history, const struct channel *channel,
                                    const char *unit, struct history_selection selection,
                                    history_answer *answer, void *context)
{
    struct history_request *request = NEW(struct history_request);
    *request = (struct history_request){
        .loop = engine_loop(history->engine), .answer = answer, .context = context};
    struct store_query *query = &request->job.query;
    query->collector.wanted = selection;
    struct archive *archive = archive_of(history->engine);
    if (archive) {
        text_format(query->name, sizeof query->name, "%s", channel->config->name);
        text_format(query->unit, sizeof query->unit, "%s", unit);
        archive_read(archive, &request->job, finish);
        return request;
    }
    history_look_at(history, channel);
    if (strcmp(unit, channel->config->unit) == 0)
        ring_collect(history->ring, channel->config->number, clock_unix() - clock_now(),
                     &query->collector);
    collector_finish(&query->collector);
    request->soon = timer_new(request->loop, finish, request);
    timer_at(request->soon, 0);
    return request;
}

void history_cancel(struct history_request *request)
{
    if (!request)
        return;
    request->answer = NULL;
    if (request->soon || loop_withdraw(request->loop, WORK_HISTORY, &request->job))
        finish(request);
}
