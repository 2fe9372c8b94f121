#include "gateway/engine/sources.h"

#include <stdlib.h>

#include "gateway/config/instrument.h"
#include "gateway/lwdaq/relay/relays.h"

struct sources {
    struct sources_options options;
    const struct config *config;
    struct source **running; /* by index; NULL for a kind that has no state */
};

/* Requests. */

bool request_list_is_empty(const struct request_list *list)
{
    return !list->flags && TAILQ_EMPTY(&list->waiters);
}

void request_list_move(struct request_list *from, struct request_list *to)
{
    waiters_move(&from->waiters, &to->waiters);
    to->flags |= from->flags;
    from->flags = 0;
}

void request_list_complete(struct request_list *list, const struct outcome *outcome)
{
    list->flags = 0;
    waiters_end(&list->waiters, outcome);
}

static bool is_requested(const struct source *source)
{
    return (source->next.flags | source->present.flags) & REQUEST_BY_OPERATION;
}

static void refuse_requests(struct source *source)
{
    struct outcome busy = {.code = RESULT_BUSY, .cause = PAUSE_CAUSE};
    request_list_complete(&source->present, &busy);
    request_list_complete(&source->next, &busy);
}

void source_request(struct source *source, unsigned flags, struct waiter *waiter)
{
    source->next.flags |= flags;
    if (waiter)
        waiter_join(waiter, &source->next.waiters);
    source_review(source);
}

/* One source. */

struct loop *source_loop(const struct source *source)
{
    return source->sources->options.loop;
}

struct channel_table *source_table(const struct source *source)
{
    return source->sources->options.table;
}

struct drivers *source_drivers(const struct source *source)
{
    return source->sources->options.drivers;
}

struct acquisitions *source_acquisitions(const struct source *source)
{
    return source->sources->options.acquisitions;
}

bool source_is_stopped(const struct source *source)
{
    return *source->sources->options.stopped && source->config->period != NEVER;
}

bool source_is_periodic(const struct source *source)
{
    return source->config->period != NEVER && source->sources->options.serve &&
           !source_is_stopped(source);
}

void source_review(struct source *source)
{
    source->config->kind->review(source);
    if (source->shown_as_requested == is_requested(source))
        return;
    source->shown_as_requested = is_requested(source);
    notify_request_changed(source->sources->options.observers, source->config->number);
}

void source_publish_block(const struct source *source, const struct fast_block *block)
{
    notify_block_measured(source->sources->options.observers, source->config->instrument, block);
}

static void follow_run(struct source *source)
{
    if (source_is_stopped(source))
        channels_mark(source_table(source), source->config, QUALITY_STOPPED);
    if (source->config->kind->follow_run)
        source->config->kind->follow_run(source);
    source_review(source);
}

static void stop_source(struct source *source)
{
    if (source->config->kind->stop)
        source->config->kind->stop(source);
    refuse_requests(source);
    channels_mark(source_table(source), source->config, QUALITY_STOPPED);
}

static struct source *open_source(struct sources *sources, const struct source_config *config)
{
    struct source *source = xcalloc(1, config->kind->state_size);
    *source = (struct source){.config = config, .sources = sources};
    TAILQ_INIT(&source->next.waiters);
    TAILQ_INIT(&source->present.waiters);
    config->kind->open(source);
    return source;
}

static void close_source(struct source *source)
{
    refuse_requests(source);
    source->config->kind->close(source);
    free(source);
}

/* All of them. */

/* Those with steps go first, since they wait for the others. */
static void for_each(const struct sources *sources, void (*act)(struct source *))
{
    for (int pass = 0; pass < 2 && sources->config; pass++)
        for (uint32_t i = 0; i < sources->config->source_count; i++)
            if ((sources->config->sources[i]->step_count == 0) == pass && sources->running[i])
                act(sources->running[i]);
}

static void close_all(struct sources *sources)
{
    for_each(sources, close_source);
    free(sources->running);
}

struct source *sources_get(const struct sources *sources, const struct source_config *config)
{
    return sources->running[config->index];
}

/* What had this name and kind in the earlier configuration, if it had a number; or NULL. */
static struct source **find_earlier(const struct sources *earlier,
                                    const struct source_config *config)
{
    const struct source_config *before =
        earlier->config ? config_find_source(earlier->config, config->name) : NULL;
    return before && before->kind == config->kind ? &earlier->running[before->index] : NULL;
}

static bool carry_over(struct source *source, const struct source_config *config)
{
    const struct source_config *old = source->config;
    if (config->fingerprint != old->fingerprint || !config->kind->reconfigure)
        return false;
    source->config = config;
    if (!config->kind->reconfigure(source, old))
        source->config = old;
    return source->config == config;
}

static struct source *continue_or_open(struct sources *sources, struct sources *earlier,
                                       const struct source_config *config)
{
    struct source **slot = find_earlier(earlier, config), *old = slot ? *slot : NULL;
    if (old && carry_over(old, config)) {
        *slot = NULL;
        return old;
    }
    struct source *source = open_source(sources, config);
    if (old) {
        request_list_move(&old->present, &source->next);
        request_list_move(&old->next, &source->next);
        source->shown_as_requested = old->shown_as_requested;
    }
    return source;
}

void sources_configure(struct sources *sources, const struct config *config)
{
    struct sources earlier = *sources;
    sources->config = config;
    sources->running = xcalloc(config->source_count, sizeof(void *));
    for (uint32_t i = 0; i < config->source_count; i++)
        if (config->sources[i]->kind->open)
            sources->running[i] = continue_or_open(sources, &earlier, config->sources[i]);
    close_all(&earlier);
}

struct sources *sources_new(const struct sources_options *options)
{
    struct sources *sources = NEW(struct sources);
    sources->options = *options;
    return sources;
}

void sources_free(struct sources *sources)
{
    close_all(sources);
    free(sources);
}

void sources_review(struct sources *sources)
{
    for_each(sources, source_review);
}

void sources_review_driver(struct sources *sources, uint16_t driver)
{
    FOR_INSTRUMENTS (each, sources->config)
        if (each->place.driver == driver || each->light_source.driver == driver)
            source_review(sources_get(sources, each->as_source));
}

void sources_follow_run(struct sources *sources)
{
    for_each(sources, follow_run);
    notify_running_changed(sources->options.observers);
}

void sources_stop(struct sources *sources)
{
    for_each(sources, stop_source);
}

struct channel_cause sources_explain(const struct sources *sources, const struct channel *channel)
{
    const struct source_config *config = channel->config->source;
    if (config->kind->explain && !channel_is_good(channel))
        return config->kind->explain(sources_get(sources, config), channel);
    return (struct channel_cause){.text = channels_cause_of(sources->options.table, channel)};
}

struct source_status sources_status(const struct sources *sources,
                                    const struct source_config *config)
{
    const struct source *source = sources_get(sources, config);
    struct source_status status = {.requested = source && is_requested(source)};
    if (config->kind->status)
        config->kind->status(source, &status);
    else
        status.cause = channels_cause(sources->options.table, config);
    return status;
}
