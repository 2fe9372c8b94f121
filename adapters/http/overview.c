/* /api/overview: the status page's list. Searching, sorting and paging happen here, so that the
 * reply stays small however large the installation is. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/describe.h"
#include "adapters/http/handlers.h"
#include "proto/bytes.h"

enum { DEFAULT_ROWS = 100, READINGS_IN_ROW = 4, MOST_TYPES = 32, NOT_LISTED = SEVERITY_COUNT };

struct overview {
    const char *search, *severity, *type, *driver; /* the request's; "" for any */
    uint32_t offset, limit;

    uint32_t surveyed, channels, matched, passed;
    uint32_t counts[MAX_DRIVERS][SEVERITY_COUNT];
    char types[MOST_TYPES][MAX_NAME + 1];
    size_t type_count;
    uint8_t listed_as[MAX_INSTRUMENTS]; /* a severity, or NOT_LISTED */
};

static bool mentions(const struct instrument_config *instrument, const char *text)
{
    if (strcasestr(instrument->name, text) || strcasestr(instrument->type_name, text) ||
        strcasestr(instrument->driver->name, text))
        return true;
    for (uint32_t i = 0; i < instrument->channel_count; i++)
        if (strcasestr(instrument->channels[i].name, text) ||
            strcasestr(instrument->channels[i].description, text))
            return true;
    return false;
}

static bool passes(const char *filter, const char *value)
{
    return !*filter || strcmp(filter, value) == 0;
}

static void note_type(struct overview *overview, const char *type)
{
    for (size_t i = 0; i < overview->type_count; i++)
        if (strcmp(overview->types[i], type) == 0)
            return;
    if (overview->type_count < MOST_TYPES)
        snprintf(overview->types[overview->type_count++], MAX_NAME + 1, "%s", type);
}

static bool survey(struct listing *listing, uint32_t number)
{
    struct overview *overview = listing->state;
    const struct config *config = engine_config(listing->engine);
    if (number >= MIN(config->instrument_span, (uint32_t)MAX_INSTRUMENTS))
        return false;
    overview->listed_as[overview->surveyed++] = NOT_LISTED;
    const struct instrument_config *instrument = config_instrument(config, number);
    if (!instrument)
        return true;
    enum severity severity = instrument_severity(listing->engine, instrument);
    overview->counts[instrument->driver->number][severity]++;
    overview->channels += instrument->channel_count;
    note_type(overview, instrument->type_name);
    if (passes(overview->severity, severity_name(severity)) &&
        passes(overview->type, instrument->type_name) &&
        passes(overview->driver, instrument->driver->name) &&
        (!*overview->search || mentions(instrument, overview->search))) {
        overview->listed_as[number] = (uint8_t)severity;
        overview->matched++;
    }
    return true;
}

static bool write_totals(struct listing *listing, uint32_t index)
{
    const struct overview *overview = listing->state;
    evbuffer_add_printf(listing->out,
                        "{\"channels\":%" PRIu32 ",\"matched\":%" PRIu32 ",\"types\":",
                        overview->channels, overview->matched);
    cJSON *types = cJSON_CreateArray();
    for (size_t i = 0; i < overview->type_count; i++)
        cJSON_AddItemToArray(types, cJSON_CreateString(overview->types[i]));
    write_json(listing->out, types);
    return false;
}

static bool list_driver(struct listing *listing, uint32_t number)
{
    const struct overview *overview = listing->state;
    const struct driver_config *driver = config_driver(engine_config(listing->engine), number);
    if (!driver)
        return number < MAX_DRIVERS;
    cJSON *json = describe_driver(listing->engine, driver);
    cJSON *counts = cJSON_AddObjectToObject(json, "instruments");
    for (enum severity severity = 0; severity < SEVERITY_COUNT; severity++)
        cJSON_AddNumberToObject(counts, severity_name(severity),
                                overview->counts[number][severity]);
    listing_next_row(listing);
    write_json(listing->out, json);
    return true;
}

/* With its first few readings; those that are not well go first, since they explain its state. */
static cJSON *describe_row(const struct engine *engine, const struct instrument_config *instrument)
{
    cJSON *json = describe_instrument(engine, instrument);
    cJSON *readings = cJSON_AddArrayToObject(json, "channels");
    unsigned shown = 0;
    for (int well = 0; well <= 1; well++)
        for (uint32_t i = 0; i < instrument->channel_count && shown < READINGS_IN_ROW; i++) {
            const struct channel *channel = engine_channel(engine, instrument->channels[i].number);
            if ((channel->status == STATUS_ALL_WELL) != well)
                continue;
            cJSON_AddItemToArray(readings, describe_channel(channel));
            shown++;
        }
    return json;
}

/* Goes through the instruments once for each severity. */
static bool list_instrument(struct listing *listing, uint32_t index)
{
    struct overview *overview = listing->state;
    if (index >= overview->surveyed * SEVERITY_COUNT || listing->rows >= overview->limit)
        return false;
    uint32_t number = index % overview->surveyed;
    if (overview->listed_as[number] != index / overview->surveyed ||
        overview->passed++ < overview->offset)
        return true;
    const struct instrument_config *instrument =
        config_instrument(engine_config(listing->engine), number);
    if (instrument) {
        listing_next_row(listing);
        write_json(listing->out, describe_row(listing->engine, instrument));
    }
    return true;
}

/* Leaves `count` alone if the parameter is absent. */
static bool read_count(const struct http_client *client, const char *name, uint32_t *count)
{
    const char *text = request_parameter(client, name);
    size_t digits = strspn(text, "0123456789");
    if (digits)
        *count = (uint32_t)strtoul(text, NULL, 10);
    return digits < 10 && !text[digits];
}

void serve_overview(struct http_client *client)
{
    static const struct listing_part parts[] = {
        {NULL, survey, NULL, NULL},
        {NULL, write_totals, NULL, NULL},
        {",\"drivers\":[", list_driver, "]", NULL},
        {",\"instruments\":[", list_instrument, "]}\n", NULL},
    };
    uint32_t offset = 0, limit = DEFAULT_ROWS;
    if (!read_count(client, "offset", &offset) || !read_count(client, "limit", &limit)) {
        reply_error(client, HTTP_BADREQUEST, "offset or limit is no count; give whole numbers");
        return;
    }
    struct overview *overview = NEW(struct overview);
    overview->search = request_parameter(client, "search");
    overview->severity = request_parameter(client, "severity");
    overview->type = request_parameter(client, "type");
    overview->driver = request_parameter(client, "driver");
    overview->offset = offset;
    overview->limit = limit;
    listing_start(client, HTTP_OK, JSON_TYPE, parts, ARRAY_LEN(parts), overview);
}
