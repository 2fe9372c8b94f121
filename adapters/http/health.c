/* /api/health and /api/events. */
#include "adapters/http/health.h"

#include "adapters/history/history.h"
#include "adapters/http/describe.h"
#include "adapters/http/handlers.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"

const struct health_flag health_flags[] = {
    {HEALTH_RUNNING, "running", "periodic acquisition is running"},
    {HEALTH_LINK_DOWN, "link_down", "the link to a driver is down"},
    {HEALTH_NOT_GOOD, "not_good", "a channel is not good"},
    {HEALTH_ALARM, "alarm", "a channel is beyond an alarm limit"},
    {HEALTH_SIMULATED, "simulated", "a driver is simulated"},
    {HEALTH_CLOCK_NOT_SET, "clock_not_set", "the wall clock is not set"},
    {HEALTH_NOT_SAVED, "not_saved", "what operators have switched cannot be saved"},
    {HEALTH_RIVAL, "rival", "another gateway runs one of the drivers"},
    {0},
};

bool bus_health(const struct bus *bus, char text[BUS_HEALTH_SIZE])
{
    const struct adapter_kind *kind = bus->config->kind;
    text_format(text, BUS_HEALTH_SIZE, "open");
    return !kind->health || kind->health(bus->adapter, text, BUS_HEALTH_SIZE);
}

static void add_buses(cJSON *json, const struct engine *engine)
{
    cJSON *list = cJSON_AddArrayToObject(json, "buses");
    size_t count;
    const struct bus *buses = engine_buses(engine, &count);
    for (size_t i = 0; i < count; i++) {
        char text[BUS_HEALTH_SIZE];
        cJSON *bus = append_object(list);
        cJSON_AddStringToObject(bus, "name", buses[i].config->label);
        const struct adapter_config *config = buses[i].config;
        cJSON_AddStringToObject(bus, "access",
                                config->kind->internal ? "" : access_name(config->access));
        cJSON_AddBoolToObject(bus, "healthy", bus_health(&buses[i], text));
        cJSON_AddStringToObject(bus, "text", text);
    }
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
