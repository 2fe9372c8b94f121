#include "gateway/lwdaq/relay/sharing.h"

#include <stdlib.h>

#include "gateway/base/admission.h"
#include "gateway/base/text.h"
#include "gateway/base/throttle.h"

struct client {
    TAILQ_ENTRY(client) entry;
    struct client_slot slot;
    struct sharing *sharing;
    struct timer *timer;
    char name[ENDPOINT_TEXT_SIZE];
    nanos waiting_since; /* NEVER before its first message */
    struct guest guest;
};

struct sharing_counts {
    uint64_t turns, timeouts, evictions, bad_requests, forbidden, unreachable;
    struct admission_counts clients;
};

static const struct counter counters[] = {
    COUNTER(struct sharing_counts, turns, "Turns that LWDAQ clients had"),
    COUNTER_NAMED("turned_away", struct sharing_counts, clients.refused_full,
                  "Clients closed because of max_clients"),
    COUNTER(struct sharing_counts, timeouts, "Clients closed after client_timeout"),
    COUNTER(struct sharing_counts, evictions, "Clients closed after max_turn"),
    COUNTER(struct sharing_counts, bad_requests, "Clients closed for a malformed message"),
    COUNTER(struct sharing_counts, forbidden, "Clients closed for a message that needs admin"),
    COUNTER(struct sharing_counts, unreachable, "Clients closed because the relay refused"),
    {0},
};

struct sharing {
    const struct relay_config *const *config;
    const struct sharing_events *events;
    void *context;

    /* Copies for the admission, since a reload moves the configuration. */
    char label[MAX_NAME + 8];
    struct cidr_list allow;
    uint32_t max_clients;
    struct admission *admission;

    TAILQ_HEAD(, client) clients;
    struct client *visitor; /* whose turn it is; or NULL */
    struct visit visit;
    struct dialer *dialer;
    struct tracer tracer;
    struct throttle cut_offs; /* a client that is cut off usually comes straight back */
    struct sharing_counts counts;
    struct counter_set counter_set;
};

static void log_cut_off(struct sharing *sharing, const char *cause)
{
    warn_seldom(&sharing->cut_offs, "%s: closed the LWDAQ client at %s: %s", sharing->label,
                sharing->visitor->name, cause);
}

static void drop(void *context)
{
    struct client *client = context;
    struct sharing *sharing = client->sharing;
    if (sharing->visitor == client) {
        dialer_cancel(sharing->dialer);
        visit_end(&sharing->visit);
        sharing->events->left(sharing->context, &sharing->visit.departure);
        sharing->visitor = NULL;
    }
    TAILQ_REMOVE(&sharing->clients, client, entry);
    admission_leave(&client->slot);
    wire_free(client->guest.wire);
    timer_free(client->timer);
    free(client);
}

static void serve_visit(void *context)
{
    struct sharing *sharing = context;
    enum offence offence = visit_serve(&sharing->visit, *sharing->config, clock_now());
    sharing->counts.bad_requests += offence == OFFENCE_MALFORMED;
    sharing->counts.forbidden += offence == OFFENCE_FORBIDDEN;
    if (offence)
        log_cut_off(sharing, sharing->visit.complaint);
    if (visit_is_over(&sharing->visit))
        drop(sharing->visitor);
    else
        timer_no_later_than(sharing->visitor->timer,
                            visit_deadline(&sharing->visit, *sharing->config));
}

static void await_first_message(struct client *client)
{
    struct sharing *sharing = client->sharing;
    struct guest *guest = &client->guest;
    struct lwdaq_request request;
    size_t used;
    bool ended = guest_read(guest) < 0;
    enum lwdaq_result result = lwdaq_decode(guest->input, guest->held, &request, &used);
    if (result == LWDAQ_OK) {
        client->waiting_since = clock_now();
        timer_at(client->timer, NEVER);
        wire_want_input(guest->wire, false);
        sharing->events->waiting(sharing->context);
    } else if (ended || result != LWDAQ_NEED_MORE) {
        sharing->counts.bad_requests += result != LWDAQ_NEED_MORE && result != LWDAQ_CLOSED;
        drop(client);
    }
}

static void on_client_ready(void *context)
{
    struct client *client = context;
    struct sharing *sharing = client->sharing;
    if (sharing->visitor == client && sharing->visit.state != VISIT_DIALING)
        serve_visit(sharing);
    else if (client->waiting_since == NEVER)
        await_first_message(client);
}

static void on_client_timeout(void *context)
{
    struct client *client = context;
    struct sharing *sharing = client->sharing;
    if (sharing->visitor == client) {
        nanos deadline = visit_deadline(&sharing->visit, *sharing->config);
        if (clock_now() < deadline) {
            timer_at(client->timer, deadline);
            return;
        }
        log_cut_off(sharing, "neither it nor the relay sent anything in time");
    }
    sharing->counts.timeouts++;
    drop(client);
}

static void on_dialed(void *context, int fd, const char *cause)
{
    struct sharing *sharing = context;
    if (fd < 0) {
        sharing->counts.unreachable++;
        drop(sharing->visitor);
        return;
    }
    text_format(sharing->tracer.label, sizeof sharing->tracer.label, "%s: the client at %s",
                (*sharing->config)->name, sharing->visitor->name);
    visit_connect(&sharing->visit, wire_new(sharing->tracer.shared->loop, fd, serve_visit, sharing),
                  clock_now());
    serve_visit(sharing);
}

static void on_admitted(void *context, int fd, const struct endpoint *peer)
{
    struct sharing *sharing = context;
    struct loop *loop = sharing->tracer.shared->loop;
    struct client *client = NEW(struct client);
    client->sharing = sharing;
    client->waiting_since = NEVER;
    text_format(client->name, sizeof client->name, "%s", peer->text);
    client->guest.wire = wire_new(loop, fd, on_client_ready, client);
    client->timer = timer_new(loop, on_client_timeout, client);
    timer_after(client->timer, (*sharing->config)->client_timeout);
    TAILQ_INSERT_TAIL(&sharing->clients, client, entry);
    admission_enter(sharing->admission, &client->slot, client, peer);
}

static struct client *longest_waiting(const struct sharing *sharing)
{
    struct client *client, *best = NULL;
    TAILQ_FOREACH (client, &sharing->clients, entry)
        if (client != sharing->visitor &&
            client->waiting_since < (best ? best->waiting_since : NEVER))
            best = client;
    return best;
}

nanos sharing_waiting_since(const struct sharing *sharing)
{
    const struct client *client = sharing ? longest_waiting(sharing) : NULL;
    return client ? client->waiting_since : NEVER;
}

void sharing_admit(struct sharing *sharing, uint32_t base)
{
    sharing->counts.turns++;
    sharing->visitor = longest_waiting(sharing);
    visit_init(&sharing->visit, &sharing->visitor->guest, &sharing->tracer, base);
    dialer_start(sharing->dialer, *sharing->config);
}

const char *sharing_guest_name(const struct sharing *sharing)
{
    return sharing->visitor->name;
}

void sharing_evict(struct sharing *sharing, const char *cause)
{
    sharing->counts.evictions++;
    log_cut_off(sharing, cause);
    drop(sharing->visitor);
}

struct sharing *sharing_open(struct link_context *shared, const struct relay_config *const *config,
                             const struct sharing_events *events, void *context, struct diag *diag)
{
    struct sharing *sharing = NEW(struct sharing);
    *sharing = (struct sharing){.config = config,
                                .events = events,
                                .context = context,
                                .allow = (*config)->allow,
                                .max_clients = (*config)->max_clients,
                                .dialer = dialer_new(shared, on_dialed, sharing),
                                .tracer.shared = shared};
    text_format(sharing->label, sizeof sharing->label, "driver %s", (*config)->name);
    TAILQ_INIT(&sharing->clients);
    counters_add(&shared->loop->counters, &sharing->counter_set, "sharing", (*config)->name,
                 counters, &sharing->counts);
    sharing->admission =
        admission_new(&(struct admission_plan){.label = sharing->label,
                                               .allow = &sharing->allow,
                                               .max_clients = &sharing->max_clients,
                                               .counts = &sharing->counts.clients,
                                               .evict = drop});
    struct admission_port port = {.at = &(*config)->listen,
                                  .line = (*config)->listen_line,
                                  .admitted = on_admitted,
                                  .context = sharing};
    if (admission_listen(sharing->admission, shared->loop, &port, diag))
        return sharing;
    sharing_close(sharing);
    return NULL;
}

void sharing_close(struct sharing *sharing)
{
    if (!sharing)
        return;
    admission_free(sharing->admission);
    counters_remove(&sharing->counter_set);
    dialer_free(sharing->dialer);
    free(sharing);
}
