#include "adapters/epics/epics.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "adapters/epics/names.h"
#include "adapters/epics/puts.h"
#include "adapters/epics/server.h"
#include "gateway/base/admission.h"
#include "gateway/base/text.h"

static bool is_ipv4(const struct endpoint *endpoint)
{
    return endpoint->address.any.sa_family == AF_INET;
}

static bool parse_target(const struct key_input *input, void *field)
{
    char host[HOST_SIZE];
    uint16_t port = CA_BEACON_PORT;
    if (net_split(input->text, host, &port) && port && endpoint_from_host(field, host, port) &&
        is_ipv4(field))
        return true;
    return key_refuse(input,
                      "cannot send to '%.60s'; write numeric IPv4 addresses, as in 192.0.2.255 or "
                      "192.0.2.7:5065, or only the word none",
                      input->text);
}

static bool parse_beacons(const struct key_input *input, void *field)
{
    struct beacon_targets *targets = field;
    targets->given = true;
    if (strcasecmp(input->text, "none") == 0)
        return true;
    targets->items = key_parse_list(input, sizeof(struct endpoint), parse_target, &targets->count);
    return targets->items;
}

static const struct key_type key_beacons = {sizeof(struct beacon_targets),
                                            "`ADDRESS[:PORT]`s, or `none`", parse_beacons};

static const struct key epics_keys[] = {
    {KEY(struct epics_settings, listen, key_listen), .fallback = "5064",
     .doc = "Answers searches here over UDP, and serves clients over TCP"},
    {KEY(struct epics_settings, prefix, key_text), .fallback = CA_USUAL_PREFIX,
     .max = EPICS_MAX_PREFIX, .doc = "Begins every name"},
    {KEY(struct epics_settings, beacons, key_beacons),
     .doc = "Where to announce the server. By default, on the networks that `listen` serves"},
    {KEY(struct epics_settings, max_clients, key_integer), .fallback = "256", .min = 1,
     .max = MAX_CLIENTS_LIMIT,
     .doc = "At this many, a new client takes the place of one with no name open, or is refused"},
    {0},
};

static void check_prefix(const struct adapter_config *self, struct diag *diag)
{
    const struct epics_settings *settings = self->settings;
    for (const char *c = settings->prefix; *c; c++) {
        if (isalnum((unsigned char)*c) || strchr("_-+:;[]<>{}", *c))
            continue;
        diag_error(diag, section_line(self->section, "prefix"),
                   "prefix: '%s' has a character that EPICS does not take in a name; use letters, "
                   "digits and _ - + : ; [ ] < > { }",
                   settings->prefix);
        return;
    }
}

static void check_addresses(const struct adapter_config *self, struct diag *diag)
{
    const struct epics_settings *settings = self->settings;
    if (!is_ipv4(&settings->listen))
        diag_error(diag, section_line(self->section, "listen"),
                   "listen: Channel Access knows no IPv6; use an IPv4 address");
    for (size_t i = 0; i < settings->beacons.count; i++)
        if (endpoint_is_loopback(&settings->listen) &&
            !endpoint_is_loopback(&settings->beacons.items[i]))
            diag_warning(diag, section_line(self->section, "beacons"),
                         "beacons: %s would hear of a server that only this machine can reach; "
                         "give `listen` an address, as in 0.0.0.0:5064",
                         settings->beacons.items[i].text);
}

static void epics_check(const struct adapter_config *self, const struct config *config,
                        struct diag *diag)
{
    check_prefix(self, diag);
    check_addresses(self, diag);
    pv_names_check(config, diag);
}

struct epics {
    struct epics_server server;
    struct epics_circuits *circuits;
    struct epics_searches *searches;
    struct epics_beacons *beacons;
    struct observer observer;
    struct counter_set counter_set;
};

static const struct counter counters[] = {
    COUNTER(struct epics_counts, searches_answered, "Searches for a name that the gateway has"),
    COUNTER(struct epics_counts, requests, "Requests over TCP"),
    COUNTER(struct epics_counts, refused, "Requests that were refused"),
    COUNTER(struct epics_counts, updates, "Updates sent to subscribers"),
    COUNTER_NAMED("over_allowance", struct epics_counts, over_quota,
                  "Refusals because a client held too much"),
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
    if (pv_table_follow_reload(epics->server.pvs))
        beacons_restart(epics->beacons);
    circuits_follow_reload(epics->circuits);
}

static void close_epics(struct adapter *adapter)
{
    struct epics *epics = (struct epics *)adapter;
    engine_unobserve(epics->server.engine, &epics->observer);
    counters_remove(&epics->counter_set);
    beacons_stop(epics->beacons);
    searches_close(epics->searches);
    circuits_close(epics->circuits);
    put_table_free(epics->server.puts);
    pv_table_free(epics->server.pvs);
    free(epics);
}

static struct adapter *open_epics(struct engine *engine, const struct adapter_config *self,
                                  struct diag *diag)
{
    const struct epics_settings *settings = self->settings;
    struct epics *epics = NEW(struct epics);
    struct epics_server *server = &epics->server;
    *server = (struct epics_server){engine, self, .pvs = pv_table_new(engine, settings->prefix),
                                    .puts = put_table_new(server)};
    epics->observer = (struct observer){.reconfigured = on_reconfigured, .context = epics};
    engine_observe(engine, &epics->observer);
    epics->searches = searches_open(server, diag);
    epics->circuits = epics->searches ? circuits_open(server, diag) : NULL;
    if (!epics->circuits) {
        close_epics((struct adapter *)epics);
        return NULL;
    }
    epics->beacons = beacons_start(server);
    counters_add(&engine_loop(engine)->counters, &epics->counter_set, "epics", self->label,
                 counters, &server->counts);
    return (struct adapter *)epics;
}

/* Any TCP port will do, and the UDP port is shared, so there is nothing to reserve. */
static void prepare(const struct adapter_preparation *preparation)
{
    if (!preparation->staying)
        searches_can_open(preparation->self, preparation->diag);
}

static bool health(const struct adapter *adapter, char *text, size_t size)
{
    const struct epics *epics = (const struct epics *)adapter;
    const struct epics_server *server = &epics->server;
    const struct epics_settings *settings = server->section->settings;
    text_format(text, size, "%" PRIu64 " requests, %" PRIu64 " updates, %u of %u clients on %s",
                server->counts.requests, server->counts.updates, circuits_count(epics->circuits),
                settings->max_clients, settings->listen.text);
    if (server->tcp_port != endpoint_port(&settings->listen))
        text_append(text, size, ", sent on to TCP port %u", server->tcp_port);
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
