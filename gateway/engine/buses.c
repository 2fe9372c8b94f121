/* Opening and closing adapters, so that they match a configuration. */
#include <string.h>

#include "gateway/base/log.h"
#include "gateway/engine/private.h"
#include "proto/names.h"

static bool differ_only_in_place(const struct adapter_config *a, const struct adapter_config *b)
{
    static const char *const changed_in_place[] = {"access", "allow", NULL};
    return section_hash(HASH_START, a->section, changed_in_place) ==
           section_hash(HASH_START, b->section, changed_in_place);
}

static bool open_bus(struct engine *engine, struct adapter_config *config, struct diag *diag)
{
    struct adapter *adapter = config->kind->open(engine, config, diag);
    if (adapter) {
        config->references++;
        engine->buses[engine->bus_count++] = (struct bus){config, adapter};
    }
    return adapter;
}

/* The caller takes over the bus's reference to its section. */
static struct adapter_config *close_bus(struct engine *engine, size_t index)
{
    struct bus bus = engine->buses[index];
    memmove(&engine->buses[index], &engine->buses[index + 1],
            (--engine->bus_count - index) * sizeof bus);
    bus.config->kind->close(bus.adapter);
    return bus.config;
}

static void close_from(struct engine *engine, size_t first)
{
    while (engine->bus_count > first)
        adapter_config_release(close_bus(engine, engine->bus_count - 1));
}

void buses_close(struct engine *engine)
{
    close_from(engine, 0);
}

static void reopen(struct engine *engine, struct adapter_config *config)
{
    struct diag diag = {.file = engine->config->path};
    if (!open_bus(engine, config, &diag))
        log_error("[%s] was closed for the reload, and cannot be opened again", config->label);
    diag_log(&diag);
}

/* The running adapter keeps the section that it points into, and takes the new permissions. */
static void keep_section(struct adapter_config **fresh, struct adapter_config *running)
{
    running->access = (*fresh)->access;
    running->allow = (*fresh)->allow;
    running->references++;
    adapter_config_release(*fresh);
    *fresh = running;
}

bool buses_follow(struct engine *engine, struct config *config, struct diag *diag)
{
    struct adapter_config *kept[MAX_ADAPTERS] = {0}, *closed[MAX_ADAPTERS];
    size_t closed_count = 0;
    for (size_t bus = engine->bus_count; bus-- > 0;) {
        size_t i = 0;
        while (i < config->adapter_count &&
               !differ_only_in_place(engine->buses[bus].config, config->adapters[i]))
            i++;
        if (i < config->adapter_count)
            kept[i] = engine->buses[bus].config;
        else
            closed[closed_count++] = close_bus(engine, bus);
    }
    size_t first_new = engine->bus_count;
    bool opened = true;
    for (size_t i = 0; i < config->adapter_count; i++)
        opened &= kept[i] || open_bus(engine, config->adapters[i], diag);
    opened = opened && relays_can_listen(engine->relays, config, diag);

    if (!opened)
        close_from(engine, first_new);
    for (size_t i = 0; i < config->adapter_count && opened; i++)
        if (kept[i])
            keep_section(&config->adapters[i], kept[i]);
    while (closed_count--) {
        if (!opened)
            reopen(engine, closed[closed_count]);
        adapter_config_release(closed[closed_count]);
    }
    return opened;
}
