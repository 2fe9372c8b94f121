/* /api/overview: the status page's list. Searching, sorting and paging happen here, so that the
 * reply stays small however large the installation is. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/handlers.h"
#include "adapters/http/json.h"
#include "adapters/http/search.h"
#include "proto/bytes.h"

enum { DEFAULT_ROWS = 100, READINGS_IN_ROW = 4, MAX_TYPES = 32 };

/* The parts of the list, in their order. */
enum list_part {
    PART_FAULT,
    PART_ALARM,
    PART_WARNING,
    PART_INHERITED_FAULT,
    PART_IDLE,
    PART_GOOD,
    PART_OUT_OF_SERVICE,
    PART_COUNT,
    NOT_LISTED = PART_COUNT
};

/* Counts rows. One that has both a fault and an alarm counts for each. */
struct counts {
    uint32_t total, with[SEVERITY_COUNT];
    uint32_t awaiting_request; /* idle only because no one has asked it to measure */
    uint32_t out_of_service;   /* idle too */
};

struct overview {
    struct search search;
    const char *severity, *type, *driver, *in_service; /* the request's; "" for any */
    uint32_t offset, limit;

    uint32_t row_count, classified, channels, matched, passed;
    struct counts site, drivers[MAX_DRIVERS];
    struct counts totals; /* of those that pass every filter but severity and in_service */
    char types[MAX_TYPES][MAX_NAME + 1];
    size_t type_count;
    uint8_t listed_as[]; /* for each row, an enum list_part */
};

/* Each source is a row. Those with a number come first, in its order. */
static uint32_t row_span(const struct config *config)
{
    return config->instrument_span + config->source_count;
}

/* NULL if there is no such row. */
static const struct source_config *row_at(const struct config *config, uint32_t index)
{
    if (index < config->instrument_span || index >= row_span(config))
        return config_source(config, index);
    const struct source_config *source = config->sources[index - config->instrument_span];
    return source->number == NO_NUMBER ? source : NULL;
}

static const char *driver_of(const struct source_config *row)
{
    return row->driver ? row->driver->name : "";
}

static const char *light_driver_of(const struct config *config, const struct source_config *row)
{
    return row->instrument ? config->drivers[row->instrument->light_source.driver]->name : "";
}

/* Searching */

/* The words that the row's own names lack, and so one of its channels must have. */
static word_set words_left(const struct search *search, const struct config *config,
                           const struct source_config *row)
{
    const char *texts[] = {row->name, row->type_name, driver_of(row), light_driver_of(config, row)};
    word_set words = search_all_words(search);
    for (size_t i = 0; i < ARRAY_LEN(texts); i++)
        words = search_missing(search, words, texts[i]);
    return words;
}

static bool is_found(const struct search *search, word_set words,
                     const struct channel_config *channel)
{
    return words && !search_missing(search, search_missing(search, words, channel->name),
                                    channel->description);
}

static bool passes_search(const struct search *search, const struct config *config,
                          const struct source_config *row)
{
    word_set words = words_left(search, config, row);
    for (uint32_t i = 0; words && i < row->channel_count; i++)
        if (is_found(search, words, &row->channels[i]))
            return true;
    return !words;
}

static bool passes(const char *filter, const char *value)
{
    return !*filter || strcmp(filter, value) == 0;
}

static bool uses_driver(const char *filter, const struct config *config,
                        const struct source_config *row)
{
    return passes(filter, driver_of(row)) || passes(filter, light_driver_of(config, row));
}

/* A cycle is under the driver of each of its steps. */
static bool passes_driver(const char *filter, const struct config *config,
                          const struct source_config *row)
{
    for (uint32_t i = 0; i < row->step_count; i++)
        if (uses_driver(filter, config, row->steps[i]))
            return true;
    return uses_driver(filter, config, row);
}

static bool passes_severity(const char *filter, const struct status_summary *summary)
{
    for (enum severity severity = 0; severity < SEVERITY_COUNT; severity++)
        if (passes(filter, severity_name(severity)) && summary_has(summary, severity))
            return true;
    return !*filter;
}

/* Counting */

static void note_type(struct overview *overview, const char *type)
{
    for (size_t i = 0; i < overview->type_count; i++)
        if (strcmp(overview->types[i], type) == 0)
            return;
    if (overview->type_count < MAX_TYPES)
        snprintf(overview->types[overview->type_count++], MAX_NAME + 1, "%s", type);
}

static void count(struct counts *counts, const struct source_config *row,
                  const struct status_summary *summary, bool in_service)
{
    counts->total++;
    counts->out_of_service += !in_service;
    for (enum severity severity = 0; severity < SEVERITY_COUNT; severity++)
        counts->with[severity] += summary_has(summary, severity);
    /* A computed channel waits only for instruments, and those have rows of their own. */
    counts->awaiting_request +=
        status_quality(worst_status(summary)) == QUALITY_WAITING && row->period == NEVER;
}

static enum list_part part_for(const struct status_summary *summary, bool in_service)
{
    static const enum list_part parts[SEVERITY_COUNT] = {PART_FAULT, PART_ALARM, PART_WARNING,
                                                         PART_IDLE, PART_GOOD};
    if (!in_service)
        return PART_OUT_OF_SERVICE;
    return summary->inherits_fault ? PART_INHERITED_FAULT
                                   : parts[severity_of(worst_status(summary))];
}

static bool classify_row(struct http_listing *listing, uint32_t index)
{
    struct overview *overview = listing->state;
    if (index >= overview->row_count)
        return false;
    overview->listed_as[overview->classified++] = NOT_LISTED;
    const struct config *config = engine_config(listing->engine);
    const struct source_config *row = row_at(config, index);
    if (!row)
        return true;
    struct status_summary summary;
    summarise_source(&summary, listing->engine, row);
    overview->channels += row->channel_count;
    note_type(overview, row->type_name);
    bool in_service = engine_has_in_service(listing->engine, row);
    count(&overview->site, row, &summary, in_service);
    if (row->instrument) {
        const struct driver_config *at_fault = engine_source(listing->engine, row).cause_driver;
        count(&overview->drivers[(at_fault ? at_fault : row->driver)->number], row, &summary,
              in_service);
    }
    if (!passes(overview->type, row->type_name) || !passes_driver(overview->driver, config, row) ||
        !passes_search(&overview->search, config, row))
        return true;
    count(&overview->totals, row, &summary, in_service);
    if (passes_severity(overview->severity, &summary) &&
        passes(overview->in_service, in_service ? "yes" : "no")) {
        overview->listed_as[index] = (uint8_t)part_for(&summary, in_service);
        overview->matched++;
    }
    return true;
}

/* Writing */

static cJSON *describe_counts(const struct counts *counts)
{
    cJSON *json = must(cJSON_CreateObject());
    for (enum severity severity = 0; severity < SEVERITY_COUNT; severity++)
        cJSON_AddNumberToObject(json, severity_name(severity), counts->with[severity]);
    cJSON_AddNumberToObject(json, "awaiting_request", counts->awaiting_request);
    cJSON_AddNumberToObject(json, "out_of_service", counts->out_of_service);
    cJSON_AddNumberToObject(json, "total", counts->total);
    return json;
}

static bool write_totals(struct http_listing *listing, uint32_t index)
{
    const struct overview *overview = listing->state;
    evbuffer_add_printf(listing->out,
                        "{\"channels\":%" PRIu32 ",\"matched\":%" PRIu32 ",\"types\":",
                        overview->channels, overview->matched);
    cJSON *types = cJSON_CreateArray();
    for (size_t i = 0; i < overview->type_count; i++)
        cJSON_AddItemToArray(types, cJSON_CreateString(overview->types[i]));
    write_json(listing->out, types);
    evbuffer_add_printf(listing->out, ",\"site\":");
    write_json(listing->out, describe_counts(&overview->site));
    evbuffer_add_printf(listing->out, ",\"totals\":");
    write_json(listing->out, describe_counts(&overview->totals));
    return false;
}

static bool list_driver(struct http_listing *listing, uint32_t number)
{
    const struct overview *overview = listing->state;
    const struct driver_config *driver = config_driver(engine_config(listing->engine), number);
    if (!driver)
        return number < MAX_DRIVERS;
    cJSON *json = describe_driver(listing->engine, driver);
    cJSON_AddItemToObject(json, "instruments", describe_counts(&overview->drivers[number]));
    listing_next_row(listing);
    write_json(listing->out, json);
    return true;
}

/* A row has room for few readings, so those that have a value go before those that do not. */
static const enum severity reading_order[] = {SEVERITY_ALARM, SEVERITY_WARNING, SEVERITY_GOOD,
                                              SEVERITY_FAULT, SEVERITY_IDLE};

static cJSON *describe_reading(const struct engine *engine, const struct channel *channel)
{
    cJSON *json = describe_channel(engine, channel);
    add_description_and_limits(json, channel->config);
    return json;
}

static bool is_beyond_limit(enum severity severity)
{
    return severity == SEVERITY_ALARM || severity == SEVERITY_WARNING;
}

/* The severity of the only readings to show, or SEVERITY_COUNT for all. */
static enum severity picked_by_filter(const char *filter)
{
    enum severity severity = 0;
    while (severity < SEVERITY_COUNT && strcmp(filter, severity_name(severity)) != 0)
        severity++;
    return is_beyond_limit(severity) ? severity : SEVERITY_COUNT;
}

/* If the search picks some of its channels, only those; or else those that a filter for alarms or
 * warnings picks. Each kind of alarm or warning gets a reading, even if the row is full. */
static void add_readings(cJSON *json, const struct http_listing *listing,
                         const struct source_config *row)
{
    const struct overview *overview = listing->state;
    const struct search *search = &overview->search;
    const struct channel_table *table = engine_channels(listing->engine);
    word_set words = words_left(search, engine_config(listing->engine), row);
    cJSON *readings = cJSON_AddArrayToObject(json, "channels");
    unsigned wanted = 0;
    enum severity picked = words ? SEVERITY_COUNT : picked_by_filter(overview->severity);
    bool is_shown[UINT8_MAX + 1] = {false}; /* by status */
    for (size_t rank = 0; rank < ARRAY_LEN(reading_order); rank++)
        for (uint32_t i = 0; i < row->channel_count; i++) {
            const struct channel *channel = channels_get(table, row->channels[i].number);
            enum severity severity = severity_of(channel->status);
            if (severity != reading_order[rank] ||
                (picked != SEVERITY_COUNT && severity != picked) ||
                (words && !is_found(search, words, channel->config)))
                continue;
            if (wanted++ < READINGS_IN_ROW ||
                (is_beyond_limit(severity) && !is_shown[channel->status]))
                cJSON_AddItemToArray(readings, describe_reading(listing->engine, channel));
            is_shown[channel->status] = true;
        }
    cJSON_AddNumberToObject(json, "found", words || picked != SEVERITY_COUNT ? wanted : 0);
}

/* Goes through the rows once for each part of the list. */
static bool list_row(struct http_listing *listing, uint32_t step)
{
    struct overview *overview = listing->state;
    if (step >= overview->classified * PART_COUNT || listing->rows >= overview->limit)
        return false;
    uint32_t index = step % overview->classified;
    if (overview->listed_as[index] != step / overview->classified ||
        overview->passed++ < overview->offset)
        return true;
    const struct source_config *row = row_at(engine_config(listing->engine), index);
    if (!row)
        return true;
    cJSON *json = describe_source(listing->engine, row);
    add_readings(json, listing, row);
    listing_next_row(listing);
    write_json(listing->out, json);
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
    static const struct http_listing_part parts[] = {
        {NULL, classify_row, NULL, NULL},
        {NULL, write_totals, NULL, NULL},
        {",\"drivers\":[", list_driver, "]", NULL},
        {",\"instruments\":[", list_row, "]}\n", NULL},
    };
    uint32_t offset = 0, limit = DEFAULT_ROWS;
    if (!read_count(client, "offset", &offset) || !read_count(client, "limit", &limit)) {
        reply_error(client, HTTP_BADREQUEST, "offset or limit is no count; give whole numbers");
        return;
    }
    uint32_t row_count = row_span(engine_config(client->server->engine));
    struct overview *overview = xcalloc(1, sizeof *overview + row_count);
    overview->row_count = row_count;
    search_parse(&overview->search, request_parameter(client, "search"));
    overview->severity = request_parameter(client, "severity");
    overview->type = request_parameter(client, "type");
    overview->driver = request_parameter(client, "driver");
    overview->in_service = request_parameter(client, "in_service");
    overview->offset = offset;
    overview->limit = limit;
    listing_start(client, HTTP_OK, JSON_TYPE, parts, ARRAY_LEN(parts), overview);
}
