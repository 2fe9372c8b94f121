/* /api/journal. */
#include <fnmatch.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "adapters/http/handlers.h"
#include "adapters/http/json.h"
#include "adapters/http/search.h"
#include "gateway/base/text.h"
#include "gateway/storage/journal.h"
#include "proto/bytes.h"

#define USUAL_LIMIT 1000
/* In the year 5138. A present time in milliseconds is larger. */
#define MAX_FROM 1e11

/* The state of the listing. */
struct journal_query {
    double from, to; /* Unix seconds */
    double limit;
    double before; /* an id; it moves down as the list is written */
    const char *severity;
    struct search search;
};

/* Also by its first parts, as a channel's name begins with its instrument's and a dot. */
static bool subject_fits(const char *glob, const char *subject)
{
    char name[JOURNAL_TEXT_SIZE];
    text_format(name, sizeof name, "%s", subject);
    for (char *dot; fnmatch(glob, name, 0) != 0; *dot = '\0')
        if (!(dot = strrchr(name, '.')))
            return false;
    return true;
}

static bool passes_match(const struct http_client *client, const char *subject)
{
    bool filtered = false;
    const struct evkeyval *parameter;
    TAILQ_FOREACH (parameter, &client->query, next) {
        if (strcmp(parameter->key, "match") != 0)
            continue;
        if (subject_fits(parameter->value, subject))
            return true;
        filtered = true;
    }
    return !filtered;
}

/* As the reply gives it, so that a time from a reply finds its entry. */
static double served_time(nanos time)
{
    int64_t milliseconds = time / MILLISECOND;
    return time == NEVER ? INFINITY : (double)milliseconds / 1000;
}

/* The page shows these, and so the search must know them. */
static const char *const labels[JOURNAL_KINDS] = {
    [JOURNAL_FAULT] = "Fault",
    [JOURNAL_ALARM_LOW] = "Too low",
    [JOURNAL_ALARM_HIGH] = "Too high",
    [JOURNAL_WARN_LOW] = "Low",
    [JOURNAL_WARN_HIGH] = "High",
    [JOURNAL_DRIVER] = "Driver",
    [JOURNAL_STALE] = "Stale",
    [JOURNAL_BUS] = "Bus",
    [JOURNAL_DISK] = "Disk",
    [JOURNAL_OPERATION] = "Operation",
    [JOURNAL_RECOVERY] = "Power cycle",
    [JOURNAL_RELOAD] = "Reload",
    [JOURNAL_REFUSED_RELOAD] = "Reload refused",
    [JOURNAL_START] = "Start",
    [JOURNAL_STOP] = "Stop",
    [JOURNAL_CRASH] = "Crash",
    [JOURNAL_CLOCK] = "Clock",
};

static const char *label_of(const struct journal_entry *entry)
{
    return labels[entry->kind] ? labels[entry->kind] : journal_kinds[entry->kind].name;
}

static bool passes_search(const struct search *search, const struct journal_entry *entry)
{
    const char *texts[] = {entry->subject, journal_kinds[entry->kind].name, label_of(entry),
                           entry->text, journal_endings[entry->ending].remark};
    word_set words = search_all_words(search);
    for (size_t i = 0; i < ARRAY_LEN(texts); i++)
        words = search_missing(search, words, texts[i]);
    return !words;
}

static bool is_wanted(const struct http_listing *listing, const struct journal_entry *entry)
{
    const struct journal_query *query = listing->state;
    return served_time(entry->began) <= query->to && served_time(entry->ended) >= query->from &&
           (!*query->severity ||
            strcmp(query->severity, journal_kinds[entry->kind].severity) == 0) &&
           passes_match(listing->client, entry->subject) && passes_search(&query->search, entry);
}

static cJSON *describe_entry(const struct journal_entry *entry)
{
    char text[2 * JOURNAL_TEXT_SIZE];
    text_format(text, sizeof text, "%s%s", entry->text, journal_endings[entry->ending].remark);
    cJSON *json = must(cJSON_CreateObject());
    cJSON_AddNumberToObject(json, "id", (double)entry->id);
    cJSON_AddStringToObject(json, "subject", entry->subject);
    cJSON_AddStringToObject(json, "kind", journal_kinds[entry->kind].name);
    cJSON_AddStringToObject(json, "severity", journal_kinds[entry->kind].severity);
    cJSON_AddStringToObject(json, "text", text);
    add_seconds(json, "began", entry->began);
    add_seconds(json, "ended", entry->ended);
    cJSON_AddNumberToObject(json, "count", entry->count);
    cJSON_AddStringToObject(json, "label", label_of(entry));
    return json;
}

static bool list_entry(struct http_listing *listing, uint32_t index)
{
    struct journal_query *query = listing->state;
    const struct journal_entry *entry =
        journal_before(engine_journal(listing->engine), (uint64_t)query->before);
    if (!entry || listing->rows >= query->limit)
        return false;
    query->before = (double)entry->id;
    if (is_wanted(listing, entry)) {
        listing_next_row(listing);
        write_json(listing->out, describe_entry(entry));
    }
    return true;
}

static bool is_severity(const char *name)
{
    for (enum severity severity = 0; severity < SEVERITY_COUNT; severity++)
        if (strcmp(name, severity_name(severity)) == 0)
            return true;
    return false;
}

static bool read_whole(const struct http_client *client, const char *name, double *number)
{
    return request_number(client, name, number) && *number >= 0 && *number <= JOURNAL_MAX_ID &&
           *number == floor(*number);
}

/* Returns what is wrong with the request, or NULL. */
static const char *read_query(const struct http_client *client, struct journal_query *query)
{
    *query = (struct journal_query){.from = -INFINITY,
                                    .to = INFINITY,
                                    .limit = USUAL_LIMIT,
                                    .before = JOURNAL_MAX_ID,
                                    .severity = request_parameter(client, "severity")};
    search_parse(&query->search, request_parameter(client, "search"));
    if (!request_number(client, "from", &query->from) || !request_number(client, "to", &query->to))
        return "from or to is no time; give Unix seconds, such as 1800000000";
    if (query->from > MAX_FROM)
        return "from is too large; give Unix seconds, not milliseconds";
    if (query->from > query->to)
        return "from is later than to; swap them";
    if (!read_whole(client, "limit", &query->limit) ||
        !read_whole(client, "before", &query->before))
        return "limit or before is no count; give whole numbers";
    if (*query->severity && !is_severity(query->severity))
        return "unknown severity; use fault, alarm, warning, idle or good";
    return NULL;
}

void serve_journal(struct http_client *client)
{
    static const struct http_listing_part part = {"[", list_entry, "\n]\n", NULL};
    struct journal_query *query = NEW(struct journal_query);
    const char *fault = read_query(client, query);
    if (!fault) {
        listing_start(client, HTTP_OK, JSON_TYPE, &part, 1, query);
        return;
    }
    free(query);
    reply_error(client, HTTP_BADREQUEST, "%s", fault);
}
