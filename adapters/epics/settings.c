#include "adapters/epics/settings.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "adapters/epics/names.h"
#include "gateway/base/admission.h"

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

const struct key epics_keys[] = {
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

void epics_check(const struct adapter_config *self, const struct config *config, struct diag *diag)
{
    check_prefix(self, diag);
    check_addresses(self, diag);
    names_check(config, diag);
}
