#include "gateway/storage/meanings.h"

#include <inttypes.h>

#include "gateway/base/text.h"

const char *number_kind_name(enum number_kind kind)
{
    return (const char *[]){"driver", "instrument", "channel"}[kind];
}

uint32_t number_limit(enum number_kind kind)
{
    return (uint32_t[]){MAX_DRIVERS, MAX_INSTRUMENTS, MAX_CHANNELS}[kind];
}

uint32_t number_span(const struct config *config, enum number_kind kind)
{
    return (uint32_t[]){config->driver_span, config->instrument_span, config->channel_span}[kind];
}

static void describe_instrument(const struct config *config,
                                const struct instrument_config *instrument, char *out)
{
    struct place at = instrument->place, source = instrument->source;
    if (instrument->cycle) {
        text_format(out, MEANING_SIZE, "%s, a cycle", instrument->name);
        return;
    }
    text_format(out, MEANING_SIZE, "%s, a %s on %s socket %u branch %u", instrument->name,
                instrument->type_name, instrument->driver->name, at.device >> 4, at.device & 15);
    if (!same_place(at, source))
        text_append(out, MEANING_SIZE, ", lit from %s socket %u branch %u",
                    config->drivers[source.driver]->name, source.device >> 4, source.device & 15);
    if (instrument->selection)
        text_append(out, MEANING_SIZE, ", inputs %" PRIx32, instrument->selection);
}

const struct section *meaning_of(const struct config *config, enum number_kind kind,
                                 uint32_t number, char out[MEANING_SIZE])
{
    const struct driver_config *driver = kind == OF_DRIVERS ? config_driver(config, number) : NULL;
    const struct instrument_config *instrument =
        kind == OF_INSTRUMENTS ? config_instrument(config, number) : NULL;
    const struct channel_config *channel =
        kind == OF_CHANNELS ? config_channel(config, number) : NULL;
    if (driver) {
        text_format(out, MEANING_SIZE, driver->has_base ? "%s at base 0x%X" : "%s", driver->name,
                    driver->base);
        return driver->section;
    }
    if (channel) {
        /* Its origin too, since its instrument may have moved to an unused number. */
        text_format(out, MEANING_SIZE, "%s of %s", channel->name, channel->source->origin);
        return channel->source->section;
    }
    if (instrument)
        describe_instrument(config, instrument, out);
    return instrument ? instrument->section : NULL;
}
