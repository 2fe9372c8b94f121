#include "gateway/lwdaq/relay/link/census.h"

#include "gateway/base/text.h"
#include "gateway/lwdaq/relay/link/link.h"
#include "proto/driver.h"

enum { USUAL_BASES = (1 << 24) / BASE_STEP, MAX_BASES = USUAL_BASES + KEY_MAX_ITEMS };

struct taker {
    struct link *link;
    struct census *census;
    uint32_t bases[MAX_BASES];
    uint8_t ids[MAX_BASES], last;
    size_t count;
    bool asked, finished;
};

static void on_opened(void *context)
{
    struct taker *taker = context;
    taker->census->relay_version = link_relay_version(taker->link);
}

static void on_batch_done(void *context, void *tag)
{
    ((struct taker *)context)->finished = true;
}

static void on_progressed(void *context)
{
    struct taker *taker = context;
    if (link_state(taker->link) != LINK_OPEN || taker->asked)
        return;
    taker->asked = true;
    for (size_t i = 0; i < taker->count; i++) {
        link_write_wide(taker->link, REG_BASE, 4, taker->bases[i]);
        link_read(taker->link, REG_HARDWARE_ID, &taker->ids[i]);
    }
    link_write_wide(taker->link, REG_BASE, 4, 0);
    link_commit(taker->link, REG_HARDWARE_ID, &taker->last, 0, NULL);
    link_flush(taker->link);
}

static void on_failed(void *context, enum link_fault fault, const char *cause)
{
    struct taker *taker = context;
    text_format(taker->census->failure, sizeof taker->census->failure, "%s", cause);
    taker->finished = true;
}

static void on_silence(void *context)
{
    on_failed(context, FAULT_TIMEOUT,
              "the relay accepts the connection but does not answer; another client may have it");
}

/* A driver on its own ignores the base, and so answers the same at each. */
static void sum_up(const struct taker *taker, struct census *census)
{
    bool same_everywhere = true;
    for (size_t i = 1; i < taker->count; i++) {
        same_everywhere &= taker->ids[i] == taker->ids[0];
        if (is_driver_id(taker->ids[i]) && census->driver_count < DRIVERS_IN_CRATE)
            census->bases[census->driver_count++] = taker->bases[i];
    }
    census->is_crate = !same_everywhere;
    census->interface_id = taker->ids[0];
    if (same_everywhere)
        census->driver_count = is_driver_id(taker->ids[0]);
}

bool census_take(struct loop *loop, const struct relay_config *relay,
                 const struct integer_list *more_bases, struct census *census)
{
    static const struct link_events events = {on_opened, on_batch_done, on_progressed, on_failed};
    struct link_context shared = {.loop = loop};
    struct taker taker = {.census = census};
    *census = (struct census){0};
    for (; taker.count < USUAL_BASES; taker.count++)
        taker.bases[taker.count] = (uint32_t)taker.count * BASE_STEP;
    for (size_t i = 0; i < more_bases->count; i++)
        if (more_bases->items[i] >= USUAL_BASES * BASE_STEP)
            taker.bases[taker.count++] = more_bases->items[i];

    struct timer *timer = timer_new(loop, on_silence, &taker);
    timer_after(timer, SILENCE_MEANS_DOWN);
    taker.link = link_new(&shared, &events, &taker);
    link_open(taker.link, relay);
    while (!taker.finished)
        loop_turn(loop);
    link_free(taker.link);
    timer_free(timer);
    sum_up(&taker, census);
    return !*census->failure;
}
