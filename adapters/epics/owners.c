#include "adapters/epics/owners.h"

#include <string.h>

#include "proto/bytes.h"

/* The status registers, and the record with which the exported files guard their map. */
static const char *const gateway_names[] = {"MAGIC",    "LAYOUT",   "HEALTH", "HEARTBEAT",
                                            "CHANNELS", "CHECKSUM", "ORDER",  "MAP_OK"};

uint32_t owner_span(const struct config *config, enum owner_kind kind)
{
    const uint32_t spans[OWNER_KINDS] = {ARRAY_LEN(gateway_names), config->driver_span,
                                         config->instrument_span, config->channel_span};
    return spans[kind];
}

const char *owner_name(const struct config *config, enum owner_kind kind, uint32_t number)
{
    if (number >= owner_span(config, kind))
        return NULL;
    switch (kind) {
    case OWNER_DRIVER:
        return config->drivers[number] ? config->drivers[number]->name : NULL;
    case OWNER_INSTRUMENT:
        return config->instruments[number] ? config->instruments[number]->name : NULL;
    case OWNER_CHANNEL:
        return config->channels[number] ? config->channels[number]->name : NULL;
    default:
        return gateway_names[number];
    }
}

static const uint32_t *number_of(const struct config *config, enum owner_kind kind,
                                 const char *name)
{
    if (kind == OWNER_DRIVER) {
        const struct driver_config *driver = config_find_driver(config, name);
        return driver ? &driver->number : NULL;
    }
    if (kind == OWNER_INSTRUMENT) {
        const struct instrument_config *instrument = config_find_instrument(config, name);
        return instrument ? &instrument->number : NULL;
    }
    const struct channel_config *channel = config_find_channel(config, name);
    return channel ? &channel->number : NULL;
}

bool owner_find(const struct config *config, enum owner_kind kind, const char *name,
                uint32_t *number)
{
    if (kind == OWNER_GATEWAY) {
        for (*number = 0; *number < ARRAY_LEN(gateway_names); ++*number)
            if (strcmp(gateway_names[*number], name) == 0)
                return true;
        return false;
    }
    const uint32_t *found = number_of(config, kind, name);
    *number = found ? *found : 0;
    return found;
}
