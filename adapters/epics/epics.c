#include "adapters/epics/epics.h"

#include <inttypes.h>
#include <stdlib.h>

#include "adapters/epics/beacons.h"
#include "adapters/epics/circuits.h"
#include "adapters/epics/puts.h"
#include "adapters/epics/searches.h"
#include "adapters/epics/settings.h"
#include "gateway/base/text.h"

struct epics {
    struct service service;
    struct circuits *circuits;
    struct searches *searches;
    struct beacons *beacons;
    struct observer observer;
    struct counter_set counter_set;
};

static const struct counter counters[] = {
    COUNTER(struct epics_counts, searches_answered, "Searches for a name that the gateway has"),
    COUNTER(struct epics_counts, requests, "Requests over TCP"),
    COUNTER(struct epics_counts, refused, "Requests that were refused"),
    COUNTER(struct epics_counts, updates, "Updates sent to subscribers"),
    COUNTER(struct epics_counts, over_allowance, "Refusals because a client held too much"),
    COUNTER(struct epics_counts, damaged, "Damaged datagrams, and clients closed for nonsense"),
    COUNTER(struct epics_counts, stalled, "Clients closed for not reading the news of reloads"),
    COUNTER_NAMED("evicted", struct epics_counts, clients.evicted, "Clients closed to make room"),
    COUNTER_NAMED("refused_full", struct epics_counts, clients.refused_full,
                  "Clients refused at `max_clients`"),
    COUNTER(struct epics_counts, beacons, "Beacons sent"),
    COUNTER(struct epics_counts, failed_beacons, "Beacons that could not be sent"),
    {0},
};

static void on_reconfigured(void *context)
{
    struct epics *epics = context;
    if (pvs_follow_reload(epics->service.pvs))
        beacons_hurry(epics->beacons);
    circuits_follow_reload(epics->circuits);
}

static void close_epics(struct adapter *adapter)
{
    struct epics *epics = (struct epics *)adapter;
    engine_unobserve(epics->service.engine, &epics->observer);
    counters_remove(&epics->counter_set);
    beacons_stop(epics->beacons);
    searches_close(epics->searches);
    circuits_close(epics->circuits);
    puts_free(epics->service.puts);
    pvs_free(epics->service.pvs);
    free(epics);
}

static struct adapter *open_epics(struct engine *engine, const struct adapter_config *self,
                                  struct diag *diag)
{
    const struct epics_settings *settings = self->settings;
    struct epics *epics = NEW(struct epics);
    struct service *service = &epics->service;
    *service = (struct service){engine, self, .pvs = pvs_new(engine, settings->prefix),
                                .puts = puts_new(service)};
    epics->observer = (struct observer){.reconfigured = on_reconfigured, .context = epics};
    engine_observe(engine, &epics->observer);
    epics->searches = searches_open(service, diag);
    epics->circuits = epics->searches ? circuits_open(service, diag) : NULL;
    if (!epics->circuits) {
        close_epics((struct adapter *)epics);
        return NULL;
    }
    epics->beacons = beacons_start(service);
    counters_add(&engine_loop(engine)->counters, &epics->counter_set, "epics", self->label,
                 counters, &service->counts);
    return (struct adapter *)epics;
}

/* The TCP port is never an obstacle, and the UDP port is shared, so there is nothing to claim. */
static void *prepare(const struct preparation *preparation)
{
    if (!preparation->staying)
        searches_can_open(preparation->self, preparation->diag);
    return NULL;
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct epics *epics = (const struct epics *)adapter;
    const struct service *service = &epics->service;
    const struct epics_settings *settings = service->section->settings;
    text_format(text, size, "%" PRIu64 " requests, %" PRIu64 " updates, %u of %u clients on %s",
                service->counts.requests, service->counts.updates, circuits_count(epics->circuits),
                settings->max_clients, settings->listen.text);
    if (service->tcp_port != endpoint_port(&settings->listen))
        text_append(text, size, ", sent on to TCP port %u", service->tcp_port);
    return true;
}

static bool locate(const struct adapter_config *self, const struct channel_config *channel,
                   char *text, size_t size)
{
    const struct epics_settings *settings = self->settings;
    char name[RECORD_NAME_SIZE];
    text_format(text, size, "%s", record_name(name, settings->prefix, channel->name, value_record));
    return true;
}

/* Debian has pyepics, but no caget. */
static void print_example(const struct adapter_config *self, const struct channel_config *channel,
                          FILE *out)
{
    const struct epics_settings *settings = self->settings;
    char name[RECORD_NAME_SIZE];
    fprintf(out,
            "    EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST=%s /usr/bin/python3 -c "
            "'import epics; print(epics.caget(\"%s\"))'\n"
            "    # Or with caget. A warning that caRepeater is missing does no harm.\n",
            endpoint_for_local_client(&settings->listen).text,
            record_name(name, settings->prefix, channel->name, value_record));
}

const struct adapter_kind epics_adapter = {
    .name = "epics",
    .keys = epics_keys,
    .settings_size = sizeof(struct epics_settings),
    .listens = true,
    .finds_own_port = true,
    .check = epics_check,
    .prepare = prepare,
    .open = open_epics,
    .close = close_epics,
    .health = health,
    .locate = locate,
    .print_example = print_example,
};
