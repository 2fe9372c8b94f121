/* Whose turn it is at a relay: the gateway's, or that of a guest, a LWDAQ client on `listen`. */
#include "gateway/base/log.h"
#include "gateway/relay/private.h"
#include "gateway/relay/sharing.h"
#include "proto/bytes.h"

#define LONGEST_OWN_TURN SECOND
#define LONGEST_GUEST_WAIT (3 * SECOND) /* between steps; the makers' client gives up after 5 s */
#define GUEST_WORTH_LOGGING (3 * SECOND)

static bool guest_waits(const struct relay *relay)
{
    return sharing_waiting_since(relay->sharing) != NEVER;
}

static bool own_turn_is_over(struct relay *relay, nanos now)
{
    return !relay->turn_owed && relay_reached(relay, relay->own_turn_until, now);
}

bool turns_guest_is_due(struct relay *relay, nanos now)
{
    return guest_waits(relay) && own_turn_is_over(relay, now);
}

bool turns_admit_guest(struct relay *relay, const struct demand *demand, nanos now)
{
    if (!guest_waits(relay) || !TAILQ_EMPTY(&relay->runs) || demand->kept_until)
        return false;
    bool out_of_reach =
        relay->silent || (link_state(relay->link) == LINK_CLOSED && relay->failures &&
                          relay->failed_at > relay->guest_left_at);
    bool own_work = demand->pressing || (demand->waiting && !own_turn_is_over(relay, now));
    nanos since = MAX(sharing_waiting_since(relay->sharing), relay->guest_left_at);
    if (own_work && !out_of_reach && !relay_reached(relay, since + LONGEST_GUEST_WAIT, now))
        return false;
    if (link_state(relay->link) != LINK_CLOSED)
        relay_let_go(relay, now);
    if (!relay_reached(relay, relay->closed_at + PAUSE_BETWEEN_CONNECTIONS, now))
        return true;
    relay->guest = true;
    relay->guest_since = now;
    sharing_admit(relay->sharing, relay->last_base);
    relay_wake(relay);
    return true;
}

void turns_watch_guest(struct relay *relay, const struct demand *demand, nanos now)
{
    /* While the link counts as down no task is queued, but the channels wait all the same. */
    if (!demand->waiting && !relay->failures)
        return;
    if (!relay->guest_logged &&
        relay_reached(relay, relay->guest_since + GUEST_WORTH_LOGGING, now)) {
        log_warning("driver %s: measurements wait for the LWDAQ client at %s", relay->config->name,
                    sharing_guest_name(relay->sharing));
        relay->guest_logged = true;
    }
    if (relay->config->max_turn != NEVER &&
        relay_reached(relay, relay->guest_since + relay->config->max_turn, now))
        sharing_evict(relay->sharing, "its turn was longer than max_turn");
}

static void on_guest_waiting(void *context)
{
    relay_wake(context);
}

/* A client that was cut off may have left a laser or a heater on, and any may have changed a
 * head's outputs. */
static void tidy_after_guest(struct card *card, const bool *selected, bool orderly)
{
    const struct driver_switches *switches = &card->relay->set->plan.switches[card->number];
    for (unsigned device = 0; device < DEVICE_ADDRESSES; device++) {
        if (selected[device] && !orderly)
            card_left_awake(card, (uint8_t)device);
        else if (selected[device] && switches->held[device])
            card_unsettle(card, (uint8_t)device);
    }
}

static void on_guest_left(void *context, const struct guest_departure *departure)
{
    struct relay *relay = context;
    nanos now = clock_now();
    if (relay->guest_logged)
        log_info("driver %s: the LWDAQ client has left", relay->config->name);
    relay->guest = relay->guest_logged = false;
    relay->turn_owed = true;
    relay->guest_left_at = now;
    relay->connect_after = now + PAUSE_BETWEEN_CONNECTIONS;
    if (departure->answered) {
        relay->silent = false;
        relay->silent_since = NEVER;
    }
    relay->own_turn_until = now + MIN(now - relay->guest_since, LONGEST_OWN_TURN);
    for (size_t i = 0; i < relay->card_count; i++)
        tidy_after_guest(&relay->cards[i], departure->selected[i], departure->orderly);
    relay_wake(relay);
}

bool turns_listen(struct relay *relay, struct diag *diag)
{
    static const struct sharing_events events = {on_guest_waiting, on_guest_left};
    relay->sharing = sharing_open(&relay->set->plan.links, &relay->config, &events, relay, diag);
    return relay->sharing;
}
