/* Prints the journal of a running gateway. */
#include <math.h>
#include <time.h>

#include "adapters/http/client/period.h"
#include "cli/commands.h"
#include "gateway/base/alloc.h"
#include "gateway/base/text.h"
#include "proto/bytes.h"

enum { ENTRIES_IN_REQUEST = 5000, MAX_ENTRIES = 1000000, TIME_SIZE = 40 };

struct journal_request {
    struct remote_gateway remote;
    struct period period;
    const char *severity;
    double limit;
};

/* Puts the next entries in front of `entries`, so that the oldest comes first. Returns how many,
 * or -1. */
static int fetch_earlier(struct journal_request *request, const char *period, int limit,
                         cJSON *entries)
{
    char path[REMOTE_PATH_SIZE];
    text_format(path, sizeof path, "/api/journal?%s&limit=%d", period, limit);
    if (entries->child)
        text_append(path, sizeof path, "&before=%.0f", reading_number(entries->child, "id"));
    path_append_globs(path, &request->remote);
    text_append(path, sizeof path, "&severity=");
    path_append_encoded(path, request->severity);
    cJSON *page = remote_get(&request->remote, path, cJSON_Array);
    int count = page ? cJSON_GetArraySize(page) : -1;
    for (int i = 0; i < count; i++)
        cJSON_InsertItemInArray(entries, 0, cJSON_DetachItemFromArray(page, 0));
    cJSON_Delete(page);
    return count;
}

static bool fetch(struct journal_request *request, cJSON *entries)
{
    char period[PERIOD_QUERY_SIZE];
    if (!period_to_query(&request->period, &request->remote, period))
        return false;
    int count = ENTRIES_IN_REQUEST;
    for (int left = (int)request->limit; left > 0 && count == ENTRIES_IN_REQUEST; left -= count)
        count = fetch_earlier(request, period, MIN(left, ENTRIES_IN_REQUEST), entries);
    return count >= 0;
}

static const char *format_time(double seconds, bool utc, char text[TIME_SIZE])
{
    time_t whole = (time_t)(seconds >= 0 && seconds < 1e11 ? seconds : 0);
    struct tm date = {0};
    (utc ? gmtime_r : localtime_r)(&whole, &date);
    strftime(text, TIME_SIZE, "%Y-%m-%d %H:%M:%S", &date);
    return text;
}

static const char *format_duration(double seconds, char text[TIME_SIZE])
{
    if (isnan(seconds))
        return "open";
    if (seconds == 0)
        return "-";
    if (seconds < 100)
        return text_format(text, TIME_SIZE, "%.0fs", ceil(seconds));
    if (seconds < 6000)
        return text_format(text, TIME_SIZE, "%.0fm", seconds / 60);
    return seconds < 48 * 3600 ? text_format(text, TIME_SIZE, "%.1fh", seconds / 3600)
                               : text_format(text, TIME_SIZE, "%.1fd", seconds / 86400);
}

static void print_line(const cJSON *entry)
{
    char time[TIME_SIZE], duration[TIME_SIZE];
    double began = reading_number(entry, "began"), count = reading_number(entry, "count");
    printf("%s %6s  %-10s %s: %s", format_time(began, false, time),
           format_duration(reading_number(entry, "ended") - began, duration),
           field_text(entry, "kind"), field_text(entry, "subject"), field_text(entry, "text"));
    if (count > 1)
        printf(" (%.0f times)", count);
    putchar('\n');
}

static void print_row(struct csv *csv, const cJSON *entry)
{
    static const char *const texts[] = {"subject", "kind", "severity", "text"};
    char time[TIME_SIZE];
    csv_number(csv, "%.3f", reading_number(entry, "began"));
    csv_number(csv, "%.3f", reading_number(entry, "ended"));
    csv_text(csv, format_time(reading_number(entry, "began"), true, time));
    for (size_t i = 0; i < ARRAY_LEN(texts); i++)
        csv_text(csv, field_text(entry, texts[i]));
    csv_number(csv, "%.0f", reading_number(entry, "count"));
    csv_end_row(csv);
}

static void print_entries(const struct remote_gateway *remote, const cJSON *entries)
{
    struct csv csv = {.out = stdout, .style = remote->csv_style};
    if (remote->format == FORMAT_JSON) {
        print_json_array(entries);
        return;
    }
    if (remote->format == FORMAT_CSV)
        csv_heading(&csv, "began,ended,utc,subject,kind,severity,text,count");
    for (const cJSON *entry = entries->child; entry; entry = entry->next)
        if (remote->format == FORMAT_CSV)
            print_row(&csv, entry);
        else
            print_line(entry);
}

static bool take_option(struct journal_request *request, int option)
{
    if (option == 's') {
        request->severity = optarg;
        return true;
    }
    if (option != 'n')
        return period_take_option(&request->period, &request->remote, &command_journal, option);
    return parse_number(optarg, 1, MAX_ENTRIES, &request->limit) ||
           !usage_error(&command_journal, "bad --limit; give 1 to %d", MAX_ENTRIES);
}

static int run_journal(int argc, char **argv)
{
    static const struct option options[] = {REMOTE_OPTIONS,
                                            TOKEN_OPTIONS,
                                            PERIOD_OPTIONS,
                                            {"severity", required_argument, NULL, 's'},
                                            {"limit", required_argument, NULL, 'n'},
                                            {0}};
    struct journal_request request = {.severity = "", .limit = MAX_ENTRIES};
    for (int option; (option = next_option(&command_journal, argc, argv, "", options)) != -1;)
        if (!take_option(&request, option))
            return EXIT_USAGE;
    if (!remote_take_globs(&request.remote, &command_journal, argc, argv))
        return EXIT_USAGE;
    tzset();
    cJSON *entries = must(cJSON_CreateArray());
    bool fetched = fetch(&request, entries);
    if (fetched)
        print_entries(&request.remote, entries);
    /* A mistyped name would otherwise pass for a quiet night. */
    if (fetched && !entries->child && request.remote.glob_count)
        fputs("lwgate: no entry fits; either nothing happened, or the name is mistyped\n", stderr);
    cJSON_Delete(entries);
    return fetched ? EXIT_OK : failure("%s", request.remote.cause);
}

const struct command command_journal = {
    .name = "journal",
    .arguments = "[--url URL] [--from T] [--to T] [--json | --csv] [GLOB...]",
    .summary = "Print what failed, alarmed or was switched in a running gateway",
    .help =
        "One line an entry, the oldest first: when it began in local time, how long it lasted,\n"
        "its kind, its subject and its text. A GLOB picks subjects; an instrument's name also\n"
        "picks its channels. Quote it.\n\n" URL_HELP TOKEN_HELP PERIOD_HELP
        "  --severity S    only fault, alarm, warning, idle or good\n"
        "  --limit N       only the newest N\n"
        "  --json          an array of objects\n"
        "  --csv           began,ended,utc,subject,kind,severity,text,count, after a heading\n"
        "  --decimal-comma CSV with semicolons and decimal commas\n\n"
        "Examples:\n"
        "  lwgate journal --from 12h\n"
        "  lwgate journal --from 2027-01-31T22:00 --to 2027-02-01T06:00 'bcam*'\n",
    .run = run_journal,
};
