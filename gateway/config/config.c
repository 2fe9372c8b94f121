#include "gateway/config/config.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/config/adapter.h"
#include "gateway/config/instrument.h"

struct config *config_retain(struct config *config)
{
    config->references++;
    return config;
}

void config_release(struct config *config)
{
    if (!config || --config->references)
        return;
    for (size_t i = 0; i < config->adapter_count; i++)
        adapter_config_release(config->adapters[i]);
    name_index_free(&config->driver_names);
    name_index_free(&config->instrument_names);
    name_index_free(&config->channel_names);
    arena_free(&config->entries);
    arena_free(&config->arena);
    free(config);
}

void config_drop_entries(struct config *config)
{
    for (struct section *section = config->sections; section; section = section->next) {
        section->entries = NULL;
        section->columns = NULL;
    }
    arena_free(&config->entries);
}

struct diag config_diag(const struct config *config)
{
    return (struct diag){.file = config->path, .lines = config->lines};
}

const struct driver_config *config_driver(const struct config *config, uint32_t number)
{
    return number < config->driver_span ? config->drivers[number] : NULL;
}

const struct instrument_config *config_instrument(const struct config *config, uint32_t number)
{
    return number < config->instrument_span ? config->instruments[number] : NULL;
}

const struct instrument_config *config_next_instrument(const struct config *config, uint32_t from)
{
    while (from < config->instrument_span && !config->instruments[from])
        from++;
    return config_instrument(config, from);
}

const struct source_config *config_source(const struct config *config, uint32_t number)
{
    return number < config->instrument_span ? config->numbered[number] : NULL;
}

const struct channel_config *config_channel(const struct config *config, uint32_t number)
{
    return number < config->channel_span ? config->channels[number] : NULL;
}

const struct driver_config *config_find_driver(const struct config *config, const char *name)
{
    return name_index_find(&config->driver_names, name);
}

const struct instrument_config *config_find_instrument(const struct config *config,
                                                       const char *name)
{
    const struct source_config *source = config_find_source(config, name);
    return source ? source->instrument : NULL;
}

const struct source_config *config_find_source(const struct config *config, const char *name)
{
    return name_index_find(&config->instrument_names, name);
}

const struct channel_config *config_find_channel(const struct config *config, const char *name)
{
    return name_index_find(&config->channel_names, name);
}

void config_want_inputs(const struct config *config, bool *wanted)
{
    for (uint32_t rank = config->computed_count; rank-- > 0;) {
        const struct computed_config *computed = config->computed[rank];
        for (uint32_t i = 0; i < computed->input_count && wanted[computed->channel->source->index];
             i++)
            wanted[config->channels[computed->inputs[i].channel]->source->index] = true;
    }
}

static bool same_limit(double a, double b)
{
    return a == b || (isnan(a) && isnan(b));
}

bool channel_thresholds_equal(const struct channel_limits *a, const struct channel_limits *b)
{
    return same_limit(a->alarm_low, b->alarm_low) && same_limit(a->alarm_high, b->alarm_high) &&
           same_limit(a->warn_low, b->warn_low) && same_limit(a->warn_high, b->warn_high);
}

bool channel_limits_equal(const struct channel_limits *a, const struct channel_limits *b)
{
    return channel_thresholds_equal(a, b) && a->alarm_delay == b->alarm_delay &&
           same_limit(a->display_low, b->display_low) &&
           same_limit(a->display_high, b->display_high) && a->hysteresis == b->hysteresis &&
           a->precision == b->precision && a->integer_scale == b->integer_scale &&
           a->deadband == b->deadband;
}

const struct driver_config *config_named_driver(const struct config *config,
                                                const struct section *section, const char *key,
                                                struct diag *diag)
{
    const struct ini_entry *entry = section_find(section, key);
    if (!entry || !*entry->value)
        return NULL;
    const struct driver_config *driver = config_find_driver(config, entry->value);
    if (!driver)
        diag_error(diag, entry->line, "%s: there is no [driver %.70s]; add it, or correct the name",
                   key, entry->value);
    /* A driver with errors of its own has no relay. Those errors are reported already. */
    return driver && driver->relay ? driver : NULL;
}

static const char *const access_names[] = {"read-only", "measure", "control", NULL};

const struct key adapter_keys[] = {
    {KEY(struct adapter_config, access, key_choice), .choices = access_names,
     .fallback = "read-only",
     .doc = "`measure` adds the operation acquire; `control` adds all the operations"},
    {0},
};

const struct key listening_adapter_keys[] = {
    {KEY(struct adapter_config, allow, key_networks),
     .doc = "Who may connect over TCP. By default, whoever can reach the port"},
    {0},
};

const char *access_name(enum access access)
{
    return access_names[access];
}

void adapter_config_release(struct adapter_config *config)
{
    if (--config->references)
        return;
    arena_free(&config->map.arena);
    arena_free(&config->arena);
    free(config);
}
