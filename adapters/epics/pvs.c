#include "adapters/epics/pvs.h"

#include <stdlib.h>

struct pvs {
    struct record_source source;
    const char *prefix;
    struct config *config; /* tells at a reload what the old numbers meant */
    struct names *names;
    struct pv **by_owner[OWNER_KINDS];
    struct feed *feed;
    struct observer observer;
    struct timer *catch_up, *tick;
};

static struct ca_value read_field(const struct pvs *pvs, const struct pv_id *id,
                                  struct record_view *view)
{
    struct record record = id->record;
    record.kind->read(&pvs->source, record.number, view);
    if (id->field->traits & FIELD_NEEDS_NAME)
        record_name(view->name, pvs->prefix,
                    owner_name(pvs->config, record.kind->owner, record.number), record.kind);
    struct ca_value value = id->field->read(id->field, view);
    return id->as_characters ? field_as_characters(value) : value;
}

/* A read may be the first to see a change, and subscribers must not get it with the same time. */
struct ca_value pv_read(struct pvs *pvs, struct pv *pv, struct record_view *view)
{
    struct ca_value value = read_field(pvs, &pv->id, view);
    pv_post_changes(pv, &value);
    return value;
}

static void review(struct pvs *pvs, enum owner_kind kind, uint32_t number)
{
    struct record_view view;
    if (number >= owner_span(pvs->config, kind))
        return;
    for (struct pv *pv = pvs->by_owner[kind][number]; pv; pv = pv->next)
        if (pv->id.field->traits & FIELD_IS_LIVE)
            pv_read(pvs, pv, &view);
}

static void review_all(struct pvs *pvs, enum owner_kind kind)
{
    for (uint32_t number = 0; number < owner_span(pvs->config, kind); number++)
        review(pvs, kind, number);
}

void pvs_catch_up(struct pvs *pvs)
{
    for (struct change change; feed_next(pvs->feed, &change);) {
        const struct channel_config *channel = change.channel->config;
        review(pvs, OWNER_CHANNEL, change.number);
        if (channel && channel->source->instrument && channel == channel->source->channels)
            review(pvs, OWNER_INSTRUMENT, channel->source->instrument->number);
    }
    review_all(pvs, OWNER_GATEWAY);
}

static void on_catch_up(void *context)
{
    pvs_catch_up(context);
}

static void catch_up_soon(void *context)
{
    timer_at(((struct pvs *)context)->catch_up, 0);
}

/* For what changes with time alone: the heartbeat, and the age of a picture. */
static void on_tick(void *context)
{
    struct pvs *pvs = context;
    review_all(pvs, OWNER_GATEWAY);
    review_all(pvs, OWNER_INSTRUMENT);
    timer_after(pvs->tick, SECOND / 2);
}

static void on_driver_changed(void *context, uint32_t number)
{
    review(context, OWNER_DRIVER, number);
    catch_up_soon(context);
}

static void on_request_changed(void *context, uint32_t number)
{
    pvs_catch_up(context); /* the readings must be due before BUSY falls */
    review(context, OWNER_INSTRUMENT, number);
}

static void on_block(void *context, const struct instrument_config *instrument,
                     const struct fast_block *block)
{
    blocks_store(((struct pvs *)context)->source.blocks, instrument, block);
}

static struct pv **list_of(const struct pvs *pvs, struct record record)
{
    return &pvs->by_owner[record.kind->owner][record.number];
}

static void enlist(struct pvs *pvs, struct pv *pv)
{
    pv->next = *list_of(pvs, pv->id.record);
    *list_of(pvs, pv->id.record) = pv;
}

struct pv *pv_open(struct pvs *pvs, const char *name)
{
    struct pv_id id;
    if (!names_find(pvs->names, name, &id))
        return NULL;
    for (struct pv *pv = *list_of(pvs, id.record); pv; pv = pv->next)
        if (pv->id.record.kind == id.record.kind && pv->id.field == id.field &&
            pv->id.as_characters == id.as_characters)
            return pv_hold(pv);

    struct record_view view;
    struct ca_value value = read_field(pvs, &id, &view);
    struct pv *pv = NEW(struct pv);
    pv_init(pv, &id, &value);
    enlist(pvs, pv);
    return pv_hold(pv);
}

struct pv *pv_hold(struct pv *pv)
{
    pv->holders++;
    return pv;
}

void pv_close(struct pvs *pvs, struct pv *pv)
{
    if (--pv->holders)
        return;
    if (!pv_is_gone(pv)) {
        struct pv **link = list_of(pvs, pv->id.record);
        while (*link != pv)
            link = &(*link)->next;
        *link = pv->next;
    }
    free(pv);
}

bool pvs_has_name(const struct pvs *pvs, const char *name)
{
    struct pv_id id;
    return names_find(pvs->names, name, &id);
}

static void take_config(struct pvs *pvs)
{
    pvs->config = config_retain((struct config *)engine_config(pvs->source.engine));
    pvs->names = names_new(pvs->config, pvs->prefix);
    for (enum owner_kind kind = 0; kind < OWNER_KINDS; kind++)
        pvs->by_owner[kind] = xcalloc(owner_span(pvs->config, kind), sizeof(struct pv *));
}

static void drop_config(struct pvs *pvs)
{
    for (enum owner_kind kind = 0; kind < OWNER_KINDS; kind++)
        free(pvs->by_owner[kind]);
    names_free(pvs->names);
    config_release(pvs->config);
}

/* Finds the PV's owner again by its name. False if it is not there as clients know it. */
static bool carry_over(struct pvs *pvs, struct pv *pv, const char *owner)
{
    struct record *record = &pv->id.record;
    struct record_view view;
    if (!owner_find(pvs->config, record->kind->owner, owner, &record->number) ||
        !record_exists(pvs->config, *record))
        return false;
    struct ca_value value = read_field(pvs, &pv->id, &view);
    if (value.capacity != pv->capacity)
        return false;
    pv_post_reload(pv, &value);
    enlist(pvs, pv);
    return true;
}

bool pvs_follow_reload(struct pvs *pvs)
{
    struct pvs old = *pvs;
    take_config(pvs);
    pvs->source.blocks = blocks_carry_over(pvs->source.blocks, pvs->config);
    for (enum owner_kind kind = 0; kind < OWNER_KINDS; kind++) {
        for (uint32_t number = 0; number < owner_span(old.config, kind); number++) {
            for (struct pv *pv = old.by_owner[kind][number], *next; pv; pv = next) {
                next = pv->next;
                if (!carry_over(pvs, pv, owner_name(old.config, kind, number)))
                    pv->id.record.kind = NULL;
            }
        }
    }
    bool other_names = old.config->map_checksum != pvs->config->map_checksum;
    drop_config(&old);
    return other_names;
}

struct pvs *pvs_new(struct engine *engine, const char *prefix)
{
    struct pvs *pvs = NEW(struct pvs);
    *pvs = (struct pvs){
        .source = {engine, blocks_new(engine_config(engine))},
        .prefix = prefix,
        .feed = engine_subscribe(engine, &(struct feed_options){.wants = FEED_READING | FEED_STATUS,
                                                                .wake = catch_up_soon,
                                                                .context = pvs}),
        .observer = {.driver_changed = on_driver_changed,
                     .running_changed = catch_up_soon,
                     .request_changed = on_request_changed,
                     .block_measured = on_block,
                     .context = pvs},
        .catch_up = timer_new(engine_loop(engine), on_catch_up, pvs),
        .tick = timer_new(engine_loop(engine), on_tick, pvs)};
    take_config(pvs);
    engine_observe(engine, &pvs->observer);
    on_tick(pvs);
    return pvs;
}

void pvs_free(struct pvs *pvs)
{
    engine_unobserve(pvs->source.engine, &pvs->observer);
    timer_free(pvs->catch_up);
    timer_free(pvs->tick);
    feed_free(pvs->feed);
    blocks_free(pvs->source.blocks);
    drop_config(pvs);
    free(pvs);
}
