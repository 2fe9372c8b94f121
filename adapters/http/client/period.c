#include "adapters/http/client/period.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "gateway/base/text.h"
#include "proto/bytes.h"

/* In the year 5138. A present time in milliseconds is larger. */
#define MAX_SECONDS 1e11

static bool read_number(const char *text, struct period_end *end)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"", 1},     {"s", 1},     {"m", 60},    {"min", 60},
                 {"h", 3600}, {"d", 86400}, {"w", 604800}};
    char *unit;
    double number = strtod(text, &unit);
    if (unit == text || unit != text + strspn(text, "0123456789."))
        return false;
    for (size_t i = 0; i < ARRAY_LEN(units); i++)
        if (strcmp(unit, units[i].name) == 0) {
            *end = (struct period_end){true, *unit != '\0', number * units[i].seconds};
            return end->seconds <= MAX_SECONDS;
        }
    return false;
}

/* Returns what follows the date and the time of day, or NULL. */
static const char *read_date(const char *text, struct tm *date, double *fraction)
{
    static const char *const formats[] = {"%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S",
                                          "%Y-%m-%dT%H:%M",    "%Y-%m-%d %H:%M",
                                          "%Y-%m-%d",          "%Y%m%dT%H%M%S"};
    *date = (struct tm){.tm_isdst = -1};
    /* With fewer digits, strptime would also find a date. */
    size_t digits = strspn(text, "0123456789");
    char *rest = digits == 8 && !text[digits] ? strptime(text, "%Y%m%d", date) : NULL;
    for (size_t i = 0; i < ARRAY_LEN(formats) && !rest; i++) {
        *date = (struct tm){.tm_isdst = -1};
        rest = strptime(text, formats[i], date);
    }
    *fraction = rest && *rest == '.' ? strtod(rest, &rest) : 0;
    return *fraction < 1 ? rest : NULL;
}

/* Z, +01, +0100 or +01:00. */
static bool read_zone(const char *text, int *seconds_east)
{
    struct tm offset = {0};
    *seconds_east = 0;
    if (*text != '+' && *text != '-')
        return strcmp(text, "Z") == 0;
    const char *rest = strptime(text + 1, "%H", &offset);
    if (rest && *rest)
        rest = strptime(rest + (*rest == ':'), "%M", &offset);
    *seconds_east = (*text == '-' ? -60 : 60) * (60 * offset.tm_hour + offset.tm_min);
    return rest && !*rest;
}

static bool read_iso(const char *text, struct period_end *end)
{
    struct tm date;
    double fraction;
    int east = 0;
    const char *zone = read_date(text, &date, &fraction);
    if (!zone || (*zone && !read_zone(zone, &east)))
        return false;
    int day = date.tm_mday; /* which moves if the month has no such day */
    time_t seconds = *zone ? timegm(&date) : mktime(&date);
    *end = (struct period_end){.given = true, .seconds = (double)seconds - east + fraction};
    return seconds >= 0 && date.tm_mday == day;
}

bool period_take_option(struct period *period, struct remote_gateway *remote,
                        const struct command *command, int option)
{
    if (option != 'f' && option != 't')
        return remote_take_option(remote, command, option);
    struct period_end *end = option == 'f' ? &period->from : &period->to;
    /* A date first, since 20270131 is a number too. */
    return read_iso(optarg, end) || read_number(optarg, end) ||
           !usage_error(command,
                        "'%s' is no time; give an age such as 12h, Unix seconds, or a time such "
                        "as 2027-01-31T22:00",
                        optarg);
}

static double unix_seconds(const struct period_end *end, double now)
{
    return end->is_age ? MAX(now - end->seconds, 0) : end->seconds;
}

bool period_to_query(const struct period *period, struct remote_gateway *remote,
                     char query[PERIOD_QUERY_SIZE])
{
    cJSON *health = remote_get(remote, "/api/health", cJSON_Object);
    if (!health)
        return false;
    double now = reading_number(health, "time");
    cJSON_Delete(health);
    text_format(query, PERIOD_QUERY_SIZE, "from=%.3f", unix_seconds(&period->from, now));
    if (period->to.given)
        text_append(query, PERIOD_QUERY_SIZE, "&to=%.3f", unix_seconds(&period->to, now));
    return true;
}
