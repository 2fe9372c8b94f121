/* The adapters' sections, and the ports that everything listens on. */
#include <stdlib.h>
#include <string.h>

#include "gateway/config/adapter.h"
#include "gateway/loader/site.h"

enum { MAX_PORTS = MAX_DRIVERS + 4 * MAX_ADAPTERS };

struct ports {
    const struct endpoint *at[MAX_PORTS];
    unsigned lines[MAX_PORTS];
    size_t count;
};

static void read_adapter(struct loader *loader, const struct adapter_kind *kind,
                         const struct section *original)
{
    struct config *config = loader->config;
    if (config->adapter_count == MAX_ADAPTERS) {
        diag_error(loader->diag, original->line, "more than %d adapter sections; remove some",
                   MAX_ADAPTERS);
        return;
    }
    /* It has memory of its own, since it can outlive the configuration across a reload. */
    struct adapter_config *adapter = NEW(struct adapter_config);
    struct arena *arena = &adapter->arena;
    struct section *section = adapter->section = section_copy(original, arena);
    adapter->references = 1;
    adapter->kind = kind;
    adapter->label =
        arena_printf(arena, "%s%s%s", kind->name, *section->name ? " " : "", section->name);
    adapter->settings = arena_alloc(arena, 1, kind->settings_size);

    adapter->readable = keys_read(kind->keys, section, adapter->settings, arena, loader->diag);
    if (!kind->internal)
        keys_read(adapter_keys, section, adapter, arena, loader->diag);
    if (kind->listens)
        keys_read(listening_adapter_keys, section, adapter, arena, loader->diag);
    const struct key *tables[] = {kind->keys, kind->internal ? NULL : adapter_keys,
                                  kind->listens ? listening_adapter_keys : NULL, NULL};
    keys_refuse_unknown(tables, section, loader->diag);
    config->adapters[config->adapter_count++] = adapter;
}

static void read_map(struct loader *loader, struct adapter_config *adapter)
{
    const struct ini_entry *entry = section_find(adapter->section, "map_file");
    struct map_file file = {.config = loader->config, .diag = loader->diag};
    /* Reading the key has made its path start at the first file's folder. */
    char *bytes = entry ? site_read(loader, entry, entry->value, &file.length) : NULL;
    if (!bytes)
        return;
    file.bytes = bytes;
    file.first_line = site_add_lines(loader, entry->value, MAP_LINE_STEP);
    loader->site->count.lines += MAP_LINE_STEP * ((unsigned)file.length + 1);
    adapter->kind->read_map(adapter, &file);
    free(bytes);
}

void load_adapters(struct loader *loader)
{
    for (const struct section *section = loader->sections; section; section = section->next)
        for (const struct adapter_kind *const *kind = loader->catalogue->adapters; *kind; kind++)
            if (strcmp((*kind)->name, section->kind) == 0)
                read_adapter(loader, *kind, section);
    if (loader->diag->errors)
        return;
    for (size_t i = 0; i < loader->config->adapter_count; i++)
        if (loader->config->adapters[i]->kind->read_map)
            read_map(loader, loader->config->adapters[i]);
}

static void add_port(struct ports *ports, const struct endpoint *at, unsigned line,
                     struct diag *diag)
{
    if (!at->length || ports->count == MAX_PORTS)
        return;
    for (size_t i = 0; i < ports->count; i++) {
        if (endpoints_collide(ports->at[i], at)) {
            diag_error(diag, line, "port %u is already in use on %s; give each listener its own",
                       endpoint_port(at), diag_place(diag, ports->lines[i], line).text);
            return;
        }
    }
    ports->at[ports->count] = at;
    ports->lines[ports->count++] = line;
}

static void refuse_own_port(const struct relay_config *relay, struct diag *diag)
{
    struct endpoint target;
    if (relay->simulated || !endpoint_from_host(&target, relay->host, relay->port))
        return;
    if (endpoint_is_loopback(&target) && endpoints_collide(&relay->listen, &target))
        diag_error(diag, relay->listen_line,
                   "listen: this is the driver's own address, so it would call itself; choose "
                   "another port");
}

void check_adapters(struct loader *loader)
{
    const struct config *config = loader->config;
    struct ports ports = {.count = 0};
    for (size_t i = 0; i < config->relay_count; i++) {
        add_port(&ports, &config->relays[i]->listen, config->relays[i]->listen_line, loader->diag);
        refuse_own_port(config->relays[i], loader->diag);
    }
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *adapter = config->adapters[i];
        for (const struct key *key = adapter->kind->keys; key->name; key++)
            if (key->type == &key_listen)
                add_port(&ports, (const void *)((const char *)adapter->settings + key->offset),
                         section_line(adapter->section, key->name), loader->diag);
        if (adapter->readable && adapter->kind->check)
            adapter->kind->check(adapter, config, loader->diag);
    }
}
