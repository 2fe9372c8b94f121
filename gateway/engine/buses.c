#include "gateway/engine/buses.h"

#include "gateway/base/listener.h"
#include "proto/names.h"

static bool can_stay_open(const struct adapter_config *a, const struct adapter_config *b)
{
    static const char *const changed_in_place[] = {"access", "allow", NULL};
    return section_hash(HASH_START, a->section, changed_in_place) ==
           section_hash(HASH_START, b->section, changed_in_place);
}

/* The open adapter that can serve the section, or NULL. */
static struct adapter *adapter_for(const struct buses *buses, const struct adapter_config *section)
{
    for (size_t i = 0; i < buses->count; i++)
        if (can_stay_open(buses->open[i].config, section))
            return buses->open[i].adapter;
    return NULL;
}

/* The section that the open adapter can serve, or NULL. */
static struct adapter_config **section_for(const struct bus *bus, struct config *config)
{
    for (size_t i = 0; i < config->adapter_count; i++)
        if (can_stay_open(bus->config, config->adapters[i]))
            return &config->adapters[i];
    return NULL;
}

bool buses_open(struct buses *buses, struct engine *engine, struct diag *diag)
{
    const struct config *config = engine_config(engine);
    bool all_open = true;
    for (size_t i = 0; i < config->adapter_count; i++) {
        struct adapter_config *section = config->adapters[i];
        if (adapter_for(buses, section))
            continue;
        struct adapter *adapter = section->kind->open(engine, section, diag);
        all_open &= adapter != NULL;
        if (adapter) {
            section->references++;
            buses->open[buses->count++] = (struct bus){section, adapter};
        }
    }
    return all_open;
}

static void close_bus(struct bus bus)
{
    bus.config->kind->close(bus.adapter);
    adapter_config_release(bus.config);
}

void buses_close(struct buses *buses)
{
    while (buses->count)
        close_bus(buses->open[--buses->count]);
}

static void claim_ports(const struct adapter_config *section, struct diag *diag)
{
    for (const struct key *key = section->kind->keys; key->name; key++) {
        const struct endpoint *at = (const void *)((const char *)section->settings + key->offset);
        if (key->type == &key_listen && at->length)
            port_claim(at, section_line(section->section, key->name), diag);
    }
}

static void list_leaving(const struct buses *buses, struct config *config,
                         const struct adapter_kind *kind, struct adapter **leaving)
{
    for (const struct bus *bus = buses->open; bus < buses->open + buses->count; bus++)
        if (bus->config->kind == kind && !section_for(bus, config))
            *leaving++ = bus->adapter;
    *leaving = NULL;
}

bool buses_prepare(const struct buses *buses, struct engine *engine, struct config *config,
                   struct diag *diag)
{
    size_t errors = diag->errors;
    for (size_t i = 0; i < config->adapter_count; i++) {
        struct adapter_config *section = config->adapters[i];
        struct adapter *staying = adapter_for(buses, section), *leaving[MAX_ADAPTERS + 1];
        if (!staying && !section->kind->finds_own_port)
            claim_ports(section, diag);
        if (!section->kind->prepare)
            continue;
        list_leaving(buses, config, section->kind, leaving);
        section->kind->prepare(
            &(struct adapter_preparation){engine, config, section, staying, leaving, diag});
    }
    return diag->errors == errors;
}

static void keep_section(struct adapter_config *running, struct adapter_config **fresh)
{
    struct adapter_map old_map = running->map;
    running->map = (*fresh)->map;
    (*fresh)->map = old_map;
    running->access = (*fresh)->access;
    running->allow = (*fresh)->allow;
    running->references++;
    adapter_config_release(*fresh);
    *fresh = running;
}

void buses_commit(struct buses *buses, struct config *config)
{
    struct buses before = *buses;
    buses->count = 0;
    for (const struct bus *bus = before.open; bus < before.open + before.count; bus++) {
        struct adapter_config **section = section_for(bus, config);
        if (section) {
            keep_section(bus->config, section);
            buses->open[buses->count++] = *bus;
        } else {
            close_bus(*bus);
        }
    }
}
