/* A channel's history, as JSON or CSV. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "adapters/common/history.h"
#include "adapters/common/history_ring.h"
#include "adapters/http/handlers.h"
#include "gateway/base/csv.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum {
    USUAL_POINTS = 10000,
    MAX_POINTS = 100000,
    MAX_LARGE_REPLIES = 4, /* of more than USUAL_POINTS, at once; each may hold 4 MB */
    NUMBER_SIZE = 32,
};

/* In the year 5138. A present time in milliseconds is larger. */
#define MAX_FROM (INT64_C(100000000000) * SECOND_MS)

/* One client's request, until its answer comes. */
struct history_call {
    struct history_request *request;
    bool large, as_csv;
    enum csv_style style;
    char unit[MAX_UNIT + 1];
};

/* The state of a listing. */
struct point_table {
    bool pairs_only;
    enum csv_style style;
    char names[2 * CSV_CELL_SIZE(MAX_NAME + 1)]; /* the cells of the channel and its unit */
    size_t count;
    struct history_point points[];
};

static bool list_json(struct http_listing *listing, uint32_t index)
{
    const struct point_table *table = listing->state;
    if (index >= table->count)
        return false;
    const struct history_point *point = &table->points[index];
    evbuffer_add_printf(listing->out, "%s[%" PRId64 ".%03d,", index ? "," : "",
                        point->first / SECOND_MS, (int)(point->first % SECOND_MS));
    if (point_is_gap(point))
        evbuffer_add_printf(listing->out, "null]");
    else if (point->count == 1 || table->pairs_only)
        evbuffer_add_printf(listing->out, "%.7g]", point->mean);
    else
        evbuffer_add_printf(listing->out, "%.7g,%.7g,%.7g]", point->mean, (double)point->min,
                            (double)point->max);
    return true;
}

static void write_csv_heading(struct http_listing *listing, char separator)
{
    char heading[] = "time,utc,channel,unit,value,min,max,readings,quality\n";
    for (char *comma = heading; (comma = strchr(comma, ','));)
        *comma++ = separator;
    evbuffer_add(listing->out, heading, strlen(heading));
}

static void write_csv_point(struct http_listing *listing, const struct history_point *point)
{
    const struct point_table *table = listing->state;
    char separator = csv_separator(table->style), number[NUMBER_SIZE], date[NUMBER_SIZE];
    time_t seconds = (time_t)(point->first / SECOND_MS);
    strftime(date, sizeof date, "%Y-%m-%d %H:%M:%S", gmtime_r(&seconds, &(struct tm){0}));
    text_format(number, sizeof number, "%.3f", (double)point->first / SECOND_MS);
    evbuffer_add_printf(listing->out, "%s%c%s%c%s", csv_localise(number, table->style), separator,
                        date, separator, table->names);
    const double values[] = {point->mean, point->min, point->max};
    for (size_t i = 0; i < ARRAY_LEN(values); i++) {
        text_format(number, sizeof number, "%.7g", values[i]);
        evbuffer_add_printf(listing->out, "%c%s", separator,
                            point_is_gap(point) ? "" : csv_localise(number, table->style));
    }
    evbuffer_add_printf(listing->out, "%c%" PRIu32 "%c%s\n", separator, point->count, separator,
                        quality_name(point->quality));
}

static bool list_csv(struct http_listing *listing, uint32_t index)
{
    const struct point_table *table = listing->state;
    if (index == 0)
        write_csv_heading(listing, csv_separator(table->style));
    if (index < table->count)
        write_csv_point(listing, &table->points[index]);
    return index < table->count;
}

static bool asks_for_range(const struct http_client *client)
{
    return *request_parameter(client, "from") || *request_parameter(client, "to");
}

static struct point_table *new_table(const struct http_client *client,
                                     const struct history_points *points)
{
    const struct history_call *call = client->history_call;
    struct point_table *table = xcalloc(1, sizeof *table + points->count * sizeof *points->items);
    *table = (struct point_table){
        .pairs_only = !asks_for_range(client), .style = call->style, .count = points->count};
    char name[CSV_CELL_SIZE(MAX_NAME + 1)], unit[CSV_CELL_SIZE(MAX_UNIT + 1)];
    text_format(table->names, sizeof table->names, "%s%c%s",
                csv_cell(name, client->name, CSV_QUOTE), csv_separator(call->style),
                csv_cell(unit, call->unit, CSV_QUOTE));
    for (size_t i = 0; i < points->count; i++)
        table->points[i] = points->items[i];
    return table;
}

static void on_answer(void *context, const struct history_points *points, const char *error)
{
    static const struct http_listing_part json = {"[", list_json, "]\n", NULL};
    static const struct http_listing_part csv = {NULL, list_csv, NULL, NULL};
    struct http_client *client = context;
    bool as_csv = client->history_call->as_csv;
    client->history_call->request = NULL;
    if (error) {
        reply_error(client, HTTP_SERVUNAVAIL, "%s", error);
        return;
    }
    listing_start(client, HTTP_OK, as_csv ? "text/csv; charset=utf-8" : JSON_TYPE,
                  as_csv ? &csv : &json, 1, new_table(client, points));
}

void history_call_free(struct history_call *call)
{
    if (call)
        history_cancel(call->request);
    free(call);
}

/* Leaves `time` alone if the parameter is absent, and is false if it is no good. */
static bool read_time(const struct http_client *client, const char *name, millis *time)
{
    double seconds = (double)*time / SECOND_MS;
    if (!request_number(client, name, &seconds))
        return false;
    *time = (millis)MAX(0, MIN(seconds * SECOND_MS + 0.5, (double)TIME_LIMIT_MS));
    return true;
}

/* Returns what is wrong with the request, or NULL. */
static const char *read_selection(const struct http_client *client, bool as_csv,
                                  struct history_selection *selection)
{
    bool latest_only = !as_csv && !asks_for_range(client);
    double max_points = latest_only ? RING_POINTS : as_csv ? MAX_POINTS : USUAL_POINTS;
    *selection = (struct history_selection){.to = TIME_LIMIT_MS, .latest_only = latest_only};
    if (latest_only && history_is_stored(client->server->engine)) {
        millis now = clock_unix() / MILLISECOND;
        selection->from = MAX(now - DAY_MS, 0);
        selection->to = now + SECOND_MS; /* what a wrong clock dated later is not the latest */
    }
    if (!read_time(client, "from", &selection->from) || !read_time(client, "to", &selection->to))
        return "from or to is no time; give Unix seconds, such as 1800000000";
    if (selection->from > MAX_FROM)
        return "from is too large; give Unix seconds, not milliseconds";
    if (selection->from > selection->to)
        return "from is later than to; swap them";
    if (!request_number(client, "points", &max_points) || max_points < HISTORY_MIN_POINTS ||
        max_points > MAX_POINTS)
        return "points is out of range; give 10 to 100000";
    selection->max_points = (size_t)max_points;
    return NULL;
}

static size_t large_replies(const struct http_server *server)
{
    size_t count = 0;
    const struct http_client *client;
    TAILQ_FOREACH (client, &server->clients, entry)
        count += client->history_call && client->history_call->large;
    return count;
}

static void serve(struct http_client *client, bool as_csv)
{
    const struct channel *channel = requested_channel(client);
    if (!channel)
        return;
    struct history_selection selection;
    const char *fault = read_selection(client, as_csv, &selection);
    if (fault) {
        reply_error(client, HTTP_BADREQUEST, "%s", fault);
        return;
    }
    bool large = selection.max_points > USUAL_POINTS;
    if (large && large_replies(client->server) >= MAX_LARGE_REPLIES) {
        reply_error(client, HTTP_SERVUNAVAIL,
                    "too many long histories are being sent; try again, or ask for fewer points");
        return;
    }
    bool comma = strcmp(request_parameter(client, "decimal"), "comma") == 0;
    struct history_call *call = client->history_call = NEW(struct history_call);
    *call = (struct history_call){
        .large = large, .as_csv = as_csv, .style = comma ? CSV_DECIMAL_COMMA : CSV_DECIMAL_POINT};
    const char *unit = evhttp_find_header(&client->query, "unit");
    text_format(call->unit, sizeof call->unit, "%s", unit ? unit : channel->config->unit);
    text_make_printable(call->unit);
    call->request =
        history_ask(client->server->history, channel, call->unit, selection, on_answer, client);
}

void serve_history(struct http_client *client)
{
    serve(client, false);
}

void serve_history_csv(struct http_client *client)
{
    serve(client, true);
}
