#include "gateway/base/admission.h"

#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "gateway/base/alloc.h"
#include "gateway/base/listener.h"
#include "gateway/base/log.h"
#include "proto/bytes.h"

enum {
    FOR_THE_PROCESS =
        48, /* descriptors of the loop, threads, name lookups, and every kind of file */
    MIN_CLIENTS = 4,
};

struct admission {
    LIST_ENTRY(admission) entry;
    struct admission_options options;
    struct admission_port port;
    struct listener *listener;
    TAILQ_HEAD(, client_slot) slots; /* oldest first */
    uint32_t count;
    struct throttle not_allowed_log, eviction_log, refusal_log;
};

/* All servers share this, since the limit on descriptors applies to the whole process. */
static struct {
    LIST_HEAD(, admission) admissions;
    size_t clients, reserved;
    struct throttle log;
} process = {.reserved = FOR_THE_PROCESS};

static size_t max_open_clients(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0 || limit.rlim_cur > INT32_MAX)
        return INT32_MAX;
    return MAX((size_t)limit.rlim_cur, process.reserved + MIN_CLIENTS) - process.reserved;
}

static struct client_slot *first_to_evict(const struct admission *admission,
                                          struct eviction_priority *lowest)
{
    struct client_slot *slot, *chosen = TAILQ_FIRST(&admission->slots);
    *lowest = (struct eviction_priority){EVICT_LAST, NEVER};
    if (!admission->options.priority)
        return chosen;
    TAILQ_FOREACH (slot, &admission->slots, entry) {
        struct eviction_priority priority = admission->options.priority(slot->client);
        if (priority.rank < lowest->rank ||
            (priority.rank == lowest->rank && priority.since < lowest->since)) {
            *lowest = priority;
            chosen = slot;
        }
    }
    return chosen;
}

/* With `spare_active`, fails if all its clients are EVICT_LAST. */
static bool evict_one(struct admission *admission, bool spare_active)
{
    struct eviction_priority priority;
    struct client_slot *slot = first_to_evict(admission, &priority);
    if (!slot || (spare_active && priority.rank == EVICT_LAST))
        return false;
    admission->options.counts->evicted++;
    admission->options.evict(slot->client);
    return true;
}

/* Closes a client of the server that has the most, so that one server cannot use up the descriptors
 * of the others. `asking` may be NULL. */
static bool free_a_descriptor(struct admission *asking)
{
    log_warning_throttled(
        &process.log,
        "the limit on open files leaves room for %zu clients, so one is closed; raise "
        "LimitNOFILE or `ulimit -n`",
        max_open_clients());
    struct admission *admission, *fullest = asking;
    LIST_FOREACH (admission, &process.admissions, entry)
        if (!fullest || admission->count > fullest->count + (fullest == asking))
            fullest = admission;
    return fullest && evict_one(fullest, fullest == asking);
}

static bool make_room(struct admission *admission)
{
    const struct admission_options *options = &admission->options;
    if (admission->count < *options->max_clients)
        return process.clients < max_open_clients() || free_a_descriptor(admission);
    if (!evict_one(admission, true))
        return false;
    log_warning_throttled(&admission->eviction_log,
                          "%s: `max_clients` is reached, so a client was closed for a new one",
                          options->label);
    return true;
}

static bool is_allowed(struct admission *admission, const struct endpoint *peer)
{
    if (cidr_list_allows(admission->options.allow, peer))
        return true;
    admission->options.counts->not_allowed++;
    log_warning_throttled(&admission->not_allowed_log, "%s refused %s, which `allow` does not list",
                          admission->options.label, peer->text);
    return false;
}

static bool finds_room(struct admission *admission, const struct endpoint *peer)
{
    if (make_room(admission)) {
        admission->options.counts->accepted++;
        return true;
    }
    admission->options.counts->refused_full++;
    log_warning_throttled(&admission->refusal_log,
                          "%s refused %s, as it has %u clients; see `max_clients`",
                          admission->options.label, peer->text, admission->count);
    return false;
}

bool admission_grants(struct admission *admission, const struct endpoint *peer)
{
    return is_allowed(admission, peer) && finds_room(admission, peer);
}

static bool on_accepted(void *context, int fd, const struct endpoint *peer)
{
    struct admission *admission = context;
    const struct admission_port *port = &admission->port;
    bool allowed = is_allowed(admission, peer);
    if (allowed && finds_room(admission, peer)) {
        port->admitted(port->context, fd, peer);
        return true;
    }
    if (allowed && port->when_full)
        send(fd, port->when_full, strlen(port->when_full), MSG_NOSIGNAL);
    close(fd);
    return allowed;
}

bool admission_listen(struct admission *admission, struct loop *loop,
                      const struct admission_port *port, struct diag *diag)
{
    admission->port = *port;
    struct listener_options options = {port->at, port->line, on_accepted, admission};
    admission->listener = listener_open(loop, &options, diag);
    return admission->listener;
}

struct admission *admission_new(const struct admission_options *options)
{
    struct admission *admission = NEW(struct admission);
    admission->options = *options;
    TAILQ_INIT(&admission->slots);
    LIST_INSERT_HEAD(&process.admissions, admission, entry);
    return admission;
}

void admission_free(struct admission *admission)
{
    if (!admission)
        return;
    while (!TAILQ_EMPTY(&admission->slots))
        admission->options.evict(TAILQ_FIRST(&admission->slots)->client);
    listener_close(admission->listener);
    LIST_REMOVE(admission, entry);
    free(admission);
}

void admission_enter(struct admission *admission, struct client_slot *slot, void *client,
                     const struct endpoint *peer)
{
    *slot = (struct client_slot){.admission = admission, .client = client, .peer = *peer};
    TAILQ_INSERT_TAIL(&admission->slots, slot, entry);
    admission->count++;
    process.clients++;
}

void admission_leave(struct client_slot *slot)
{
    TAILQ_REMOVE(&slot->admission->slots, slot, entry);
    slot->admission->count--;
    process.clients--;
}

uint32_t admission_count(const struct admission *admission)
{
    return admission->count;
}

static void close_not_allowed(struct admission *admission)
{
    const struct admission_options *options = &admission->options;
    for (struct client_slot *slot = TAILQ_FIRST(&admission->slots), *next; slot; slot = next) {
        next = TAILQ_NEXT(slot, entry);
        if (cidr_list_allows(options->allow, &slot->peer))
            continue;
        options->counts->not_allowed++;
        log_warning_throttled(&admission->not_allowed_log,
                              "%s closed %s, which `allow` no longer lists", options->label,
                              slot->peer.text);
        options->evict(slot->client);
    }
}

void admission_apply_allow(void)
{
    struct admission *admission;
    LIST_FOREACH (admission, &process.admissions, entry)
        close_not_allowed(admission);
}

void admission_reserve(size_t descriptors)
{
    process.reserved = FOR_THE_PROCESS + descriptors;
    while (process.clients > max_open_clients() && free_a_descriptor(NULL))
        continue;
}
