/* /api/channels, /api/instruments, /api/drivers, /api/health and /api/events. */
#include "adapters/common/history.h"
#include "adapters/http/handlers.h"
#include "adapters/http/json.h"
#include "gateway/base/log.h"
#include "gateway/config/rehearsal.h"
#include "gateway/storage/disk_status.h"
#include "proto/bytes.h"

static bool list_channel(struct http_listing *listing, uint32_t number)
{
    const struct channel *channel = engine_channel(listing->engine, number);
    if (channel->config && listing_wants(listing, channel->config)) {
        listing_next_row(listing);
        write_reading(listing->out, listing->engine, channel);
    }
    return number < engine_config(listing->engine)->channel_span;
}

void serve_channels(struct http_client *client)
{
    static const struct http_listing_part part = {"[", list_channel, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_channel(struct http_client *client)
{
    const struct channel *channel = requested_channel(client);
    if (channel)
        reply_json(client, HTTP_OK, describe_channel_fully(client->server->engine, channel));
}

static bool list_instrument(struct http_listing *listing, uint32_t number)
{
    const struct config *config = engine_config(listing->engine);
    const struct source_config *instrument = config_source(config, number);
    if (instrument) {
        listing_next_row(listing);
        write_json(listing->out, describe_source(listing->engine, instrument));
    }
    return number < config->instrument_span;
}

void serve_instruments(struct http_client *client)
{
    static const struct http_listing_part part = {"[", list_instrument, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_instrument(struct http_client *client)
{
    const struct source_config *instrument = requested_instrument(client);
    if (!instrument)
        return;
    const struct engine *engine = client->server->engine;
    cJSON *image = http_images_describe(client->server->engine, instrument);
    cJSON *json = describe_source(engine, instrument);
    cJSON_AddItemToObject(json, "image", image);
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

static bool list_driver(struct http_listing *listing, uint32_t number)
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
    static const struct http_listing_part part = {"[", list_driver, "\n]\n", NULL};
    listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, NULL);
}

void serve_driver(struct http_client *client)
{
    const struct driver_config *driver = requested_driver(client);
    if (driver)
        reply_json(client, HTTP_OK, describe_driver(client->server->engine, driver));
}

static cJSON *add_bus(cJSON *list, const char *name, const char *access, bool healthy,
                      const char *text)
{
    cJSON *bus = append_object(list);
    cJSON_AddStringToObject(bus, "name", name);
    cJSON_AddStringToObject(bus, "access", access);
    cJSON_AddBoolToObject(bus, "healthy", healthy);
    cJSON_AddStringToObject(bus, "text", text);
    return bus;
}

/* A disk is listed with them while it has a fault. */
static void add_buses(cJSON *json, const struct engine *engine)
{
    cJSON *list = cJSON_AddArrayToObject(json, "buses");
    size_t count;
    const struct bus *buses = engine_buses(engine, &count);
    for (size_t i = 0; i < count; i++) {
        const struct adapter_config *config = buses[i].config;
        char text[BUS_HEALTH_SIZE];
        bool healthy = bus_health(&buses[i], text);
        add_bus(list, config->label, config->kind->internal ? "" : access_name(config->access),
                healthy, text);
    }
    for (const char *const *key = disk_keys; *key; key++)
        if (disk_fault(*key))
            cJSON_AddTrueToObject(add_bus(list, *key, "", false, disk_fault(*key)), "disk");
}

void serve_health(struct http_client *client)
{
    const struct http_server *server = client->server;
    const struct config *config = engine_config(server->engine);
    cJSON *json = cJSON_CreateObject();
    cJSON_AddStringToObject(json, "version", LWGATE_VERSION);
    cJSON_AddStringToObject(json, "host", server->own_name);
    add_seconds(json, "time", clock_unix());
    cJSON_AddNumberToObject(json, "heartbeat", engine_heartbeat(server->engine));
    cJSON_AddNumberToObject(json, "map_checksum", config->map_checksum);
    uint16_t bits = engine_health(server->engine);
    for (const struct health_flag *flag = health_flags; flag->name; flag++)
        cJSON_AddBoolToObject(json, flag->name, (bits & flag->bit) != 0);
    const char *refusal = engine_reload_refusal(server->engine);
    cJSON_AddBoolToObject(json, "reload_refused", *refusal != '\0');
    cJSON_AddStringToObject(json, "reload_error", refusal);
    cJSON_AddBoolToObject(json, "rehearsal", rehearsal_folder() != NULL);
    cJSON_AddStringToObject(json, "served_by", server->config->label);
    cJSON_AddStringToObject(json, "access", access_name(server->config->access));
    cJSON_AddBoolToObject(json, "needs_token", server->token[0] != '\0');
    cJSON_AddBoolToObject(json, "history_stored", history_is_stored(server->engine));
    add_buses(json, server->engine);
    reply_json(client, HTTP_OK, json);
}

void serve_events(struct http_client *client)
{
    cJSON *list = cJSON_CreateArray();
    const struct log_event *event;
    for (size_t age = 0; (event = log_recent(age)); age++) {
        cJSON *json = append_object(list);
        cJSON_AddNumberToObject(json, "serial", (double)event->serial);
        add_seconds(json, "time", event->unix_time);
        cJSON_AddStringToObject(json, "level", log_level_name(event->level));
        cJSON_AddStringToObject(json, "text", event->text);
    }
    reply_json(client, HTTP_OK, list);
}
