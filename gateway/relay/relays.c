/* The set of relays: making it match a configuration, and pausing it. */
#include <stdlib.h>
#include <string.h>

#include "gateway/base/listener.h"
#include "gateway/base/log.h"
#include "gateway/relay/private.h"
#include "gateway/relay/sharing.h"

/* Longer than the longest back-off. */
#define RECONNECT_AT_STOP (1200 * MILLISECOND)

struct relays *relays_new(const struct relays_plan *plan)
{
    struct relays *relays = NEW(struct relays);
    relays->plan = *plan;
    return relays;
}

void relays_free(struct relays *relays)
{
    for (size_t i = 0; i < relays->count; i++)
        relay_free(relays->relays[i]);
    free(relays);
}

static bool holds_port(const struct relays *relays, const struct endpoint *port)
{
    for (size_t i = 0; i < relays->count; i++)
        if (endpoints_collide(&relays->relays[i]->config->listen, port))
            return true;
    return false;
}

bool relays_can_listen(struct relays *relays, const struct config *config, struct diag *diag)
{
    bool all_free = true;
    for (size_t i = 0; i < config->relay_count && relays->plan.serve; i++) {
        const struct relay_config *relay = config->relays[i];
        if (!relay->listen.length || holds_port(relays, &relay->listen))
            continue;
        struct listener_plan plan = {.at = &relay->listen, .line = relay->listen_line};
        struct listener *trial = listener_open(relays->plan.links.loop, &plan, diag);
        all_free &= trial != NULL;
        listener_close(trial);
    }
    return all_free;
}

static struct relay *take_unchanged(struct relays *relays, const struct relay_config *config)
{
    for (size_t i = 0; i < relays->count; i++) {
        struct relay *relay = relays->relays[i];
        if (relay->config->fingerprint != config->fingerprint)
            continue;
        relays->relays[i] = relays->relays[--relays->count];
        relay->config = config;
        for (size_t card = 0; card < relay->card_count; card++)
            relay->cards[card].config = config->drivers[card];
        return relay;
    }
    return NULL;
}

/* This marks the devices of a client that it cuts off. */
static void close_sharing(struct relay *relay)
{
    sharing_close(relay->sharing);
    relay->sharing = NULL;
}

static void inherit_unsettled(const struct relays *relays, struct card *card)
{
    const struct card *old = relays->cards[card->number];
    if (old && strcmp(old->config->address, card->config->address) == 0) {
        card->unsettled = old->unsettled;
        card->left_awake = old->left_awake;
    }
}

bool relays_configure(struct relays *relays, const struct config *config, struct diag *diag)
{
    struct relay *next[MAX_DRIVERS] = {0};
    for (size_t i = 0; i < config->relay_count; i++)
        next[i] = take_unchanged(relays, config->relays[i]);
    for (size_t i = 0; i < relays->count; i++)
        close_sharing(relays->relays[i]);
    for (size_t i = 0; i < config->relay_count; i++) {
        if (next[i])
            continue;
        next[i] = relay_new(relays, config->relays[i]);
        for (size_t card = 0; card < next[i]->card_count; card++)
            inherit_unsettled(relays, &next[i]->cards[card]);
    }
    while (relays->count)
        relay_free(relays->relays[--relays->count]);

    bool listening = true;
    memset(relays->cards, 0, sizeof relays->cards);
    for (size_t i = 0; i < config->relay_count; i++) {
        struct relay *relay = next[i];
        relays->relays[relays->count++] = relay;
        for (size_t card = 0; card < relay->card_count; card++)
            relays->cards[relay->cards[card].number] = &relay->cards[card];
        if (relays->plan.serve && relay->config->listen.length && !relay->sharing)
            listening &= turns_listen(relay, diag);
    }
    relays_resume(relays);
    return listening;
}

void relays_resume(struct relays *relays)
{
    relays->paused = false;
    for (size_t i = 0; i < relays->count; i++)
        relay_wake(relays->relays[i]);
}

void relays_pause(struct relays *relays, bool for_good)
{
    relays->paused = true;
    relays->reconnect_until = for_good ? clock_now() + RECONNECT_AT_STOP : 0;
    for (size_t i = 0; i < relays->count; i++) {
        struct relay *relay = relays->relays[i];
        for (size_t card = 0; card < relay->card_count; card++)
            queue_end_all(&relay->cards[card], STEP_NOT_RUN, PAUSE_CAUSE);
        if (for_good)
            close_sharing(relay);
        relay_wake(relay);
    }
}

bool relays_are_quiet(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++) {
        const struct card *card = relays->cards[i];
        if (!card)
            continue;
        bool in_reach = card_state(card) == DRIVER_UP ||
                        (card->left_awake && clock_now() < relays->reconnect_until);
        if (runs_first_work(card->relay) || (in_reach && card_needs_settling(card)))
            return false;
    }
    return true;
}

void relays_abort(struct relays *relays)
{
    for (size_t i = 0; i < relays->count; i++)
        if (runs_first_work(relays->relays[i]))
            relay_abort(relays->relays[i]);
}

void relays_log_left_awake(const struct relays *relays)
{
    for (size_t i = 0; i < MAX_DRIVERS; i++)
        if (relays->cards[i] && relays->cards[i]->left_awake &&
            card_needs_settling(relays->cards[i]))
            log_warning("driver %s is out of reach, so a device may still be awake, with its "
                        "source or heater on",
                        relays->cards[i]->config->name);
}

struct target relays_target(const struct relays *relays, struct place place)
{
    return (struct target){.place = place,
                           .firmware = relays->cards[place.driver]->firmware,
                           .held = relays->plan.switches[place.driver].held[place.device]};
}

void relays_settle(struct relays *relays, struct place place)
{
    card_unsettle(relays->cards[place.driver], place.device);
    relay_wake(relays->cards[place.driver]->relay);
}
