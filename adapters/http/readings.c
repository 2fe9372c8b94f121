/* /api/channels, /api/instruments and /api/drivers. */
#include "adapters/history/history.h"
#include "adapters/http/describe.h"
#include "adapters/http/handlers.h"
#include "proto/bytes.h"

static const struct config *config_of(const struct http_client *client)
{
    return engine_config(client->server->engine);
}

/* Passes `found` through, and answers the request if it is NULL. */
static const void *or_not_found(struct http_client *client, const char *kind, const void *found)
{
    if (!found)
        reply_error(client, HTTP_NOTFOUND, "there is no %s '%s'; /api/%ss lists them", kind,
                    client->name, kind);
    return found;
}

const struct instrument_config *requested_instrument(struct http_client *client)
{
    return or_not_found(client, "instrument",
                        config_find_instrument(config_of(client), client->name));
}

const struct channel *requested_channel(struct http_client *client)
{
    const struct channel_config *config =
        or_not_found(client, "channel", config_find_channel(config_of(client), client->name));
    return config ? engine_channel(client->server->engine, config->number) : NULL;
}

static bool list_channel(struct listing *listing, uint32_t number)
{
    const struct channel *channel = engine_channel(listing->engine, number);
    if (channel->config && listing_wants(listing, channel->config)) {
        listing_next_row(listing);
        write_reading(listing->out, channel);
    }
    return number < engine_config(listing->engine)->channel_span;
}

void serve_channels(struct http_client *client)
{
    static const struct listing_part part = {"[", list_channel, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_channel(struct http_client *client)
{
    const struct channel *channel = requested_channel(client);
    if (channel)
        reply_json(client, HTTP_OK, describe_channel_fully(client->server->engine, channel));
}

static bool list_instrument(struct listing *listing, uint32_t number)
{
    const struct config *config = engine_config(listing->engine);
    const struct instrument_config *instrument = config_instrument(config, number);
    if (instrument) {
        listing_next_row(listing);
        write_json(listing->out, describe_instrument(listing->engine, instrument));
    }
    return number < config->instrument_span;
}

void serve_instruments(struct http_client *client)
{
    static const struct listing_part part = {"[", list_instrument, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_instrument(struct http_client *client)
{
    const struct instrument_config *instrument = requested_instrument(client);
    if (!instrument)
        return;
    const struct engine *engine = client->server->engine;
    const struct image *image = engine_look_at_image(client->server->engine, instrument->number);
    cJSON *json = describe_instrument(engine, instrument);
    cJSON_AddItemToObject(json, "image", image ? describe_image(image) : cJSON_CreateNull());
    cJSON_AddBoolToObject(json, "image_is_current",
                          engine_instrument(engine, instrument->number).image_is_current);
    cJSON *channels = cJSON_AddArrayToObject(json, "channels");
    for (uint32_t i = 0; i < instrument->channel_count; i++) {
        const struct channel *channel = engine_channel(engine, instrument->channels[i].number);
        history_look_at(client->server->history, channel);
        cJSON_AddItemToArray(channels, describe_channel_fully(engine, channel));
    }
    reply_json(client, HTTP_OK, json);
}

static bool list_driver(struct listing *listing, uint32_t number)
{
    const struct driver_config *driver = config_driver(engine_config(listing->engine), number);
    if (driver) {
        listing_next_row(listing);
        write_json(listing->out, describe_driver(listing->engine, driver));
    }
    return number < MAX_DRIVERS;
}

void serve_drivers(struct http_client *client)
{
    static const struct listing_part part = {"[", list_driver, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_driver(struct http_client *client)
{
    const struct driver_config *driver =
        or_not_found(client, "driver", config_find_driver(config_of(client), client->name));
    if (driver)
        reply_json(client, HTTP_OK, describe_driver(client->server->engine, driver));
}
