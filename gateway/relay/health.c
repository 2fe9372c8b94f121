/* Each driver's state and its cause. A fault is logged once, however often the link is retried. */
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/relay/private.h"

/* A relay that answers checks, but breaks the same step every time, has not recovered. */
#define TRUSTED_AFTER (5 * SECOND)

enum driver_state card_state(const struct card *card)
{
    const struct relay *relay = card->relay;
    if (*card->fault)
        return DRIVER_DOWN;
    if (relay->guest || relay->silent)
        return DRIVER_BUSY;
    return card->known ? DRIVER_UP : DRIVER_DOWN;
}

static const char *cause_of(const struct card *card)
{
    if (*card->fault)
        return card->fault;
    if (card->relay->guest)
        return "a LWDAQ client has the relay";
    if (card->relay->silent)
        return "the relay accepts but does not answer; it may be serving another client";
    return card->known ? "" : "not contacted yet";
}

struct card_status relays_status(const struct relays *relays, uint16_t driver)
{
    const struct card *card = driver < MAX_DRIVERS ? relays->cards[driver] : NULL;
    if (!card)
        return (struct card_status){.state = DRIVER_NONE, .cause = ""};
    return (struct card_status){
        .state = card_state(card),
        .failed = *card->fault,
        .cause = cause_of(card),
        .relay_version = link_relay_version(card->relay->link),
        .hardware_id = card->hardware_id,
        .hardware_version = card->hardware_version,
        .firmware = card->firmware,
    };
}

void health_report(struct relay *relay)
{
    const struct relays_plan *plan = &relay->set->plan;
    for (struct card *card = relay->cards; card < relay->cards + relay->card_count; card++) {
        enum driver_state state = card_state(card);
        bool failed = *card->fault, failed_changed = failed != card->reported_failed;
        if (state == card->reported_state && !failed_changed)
            continue;
        card->reported_state = state;
        card->reported_failed = failed;
        if (state != DRIVER_UP)
            queue_drop_claim(card);
        plan->driver_changed(plan->context, card->number, failed_changed);
        if (failed)
            queue_end_all(card, STEP_LINK_DOWN, card->fault);
    }
}

static void mark_failed(struct card *card, const char *cause)
{
    text_format(card->fault, sizeof card->fault, "%s", cause);
    card->switches_pending = true;
    card->failed_at = clock_now();
}

void health_link_failed(struct relay *relay, const char *cause)
{
    if (!relay->fault_logged)
        log_warning("driver %s%s at %s: link-down: %s", relay->config->name,
                    relay->card_count > 1 ? " and its crate" : "", relay->config->address, cause);
    relay->fault_logged = true;
    if (runs_first_work(relay))
        relay->suspect = runs_first_work(relay);
    for (size_t i = 0; i < relay->card_count; i++)
        mark_failed(&relay->cards[i], cause);
}

void health_card_failed(struct card *card, const char *cause)
{
    if (!card->fault_logged)
        log_warning("driver %s at %s: link-down: %s", card->config->name,
                    card->relay->config->address, cause);
    card->fault_logged = true;
    mark_failed(card, cause);
    health_report(card->relay);
}

void health_card_answered(struct card *card, const struct task *work)
{
    struct relay *relay = card->relay;
    bool proven = work && (!relay->suspect || work == relay->suspect);
    if (work && *card->fault)
        return; /* a step that was already on its way; only a check clears a fault */
    *card->fault = '\0';
    card->known = true;
    bool doubted = relay->fault_logged || card->fault_logged;
    if (!doubted || proven || clock_now() - card->failed_at >= TRUSTED_AFTER) {
        if (doubted)
            log_info("driver %s at %s answers again", card->config->name, relay->config->address);
        relay->fault_logged = card->fault_logged = false;
        relay->failures = 0;
        relay->suspect = NULL;
    }
    health_report(relay);
}
