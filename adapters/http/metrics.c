/* /metrics, in Prometheus's text format, which wants each family's lines together. */
#include <inttypes.h>
#include <math.h>
#include <string.h>

#include "adapters/http/handlers.h"
#include "adapters/http/status.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/storage/disk_status.h"
#include "proto/bytes.h"

enum { METRIC_NAME_SIZE = 128 };

struct family {
    const char *name, *help;
    /* One of the two. A value of NaN leaves the line out, unless `has_unit`. */
    double (*of_channel)(const struct channel *channel);
    double (*of_driver)(struct driver_status status);
    bool has_unit;
};

struct scrape {
    uint32_t qualities[QUALITY_COUNT], out_of_service;
    /* How far the counters have been written. It is a name, since a reload may free their sets. */
    char group[METRIC_NAME_SIZE];
    size_t counter;
};

static void write_heading(struct evbuffer *out, const char *name, const char *type,
                          const char *help)
{
    evbuffer_add_printf(out, "# HELP lwgate_%s ", name);
    for (; *help; help++)
        evbuffer_add(out, *help == '\\' ? "\\\\" : help, *help == '\\' ? 2 : 1);
    evbuffer_add_printf(out, "\n# TYPE lwgate_%s %s\n", name, type);
}

static void write_sample(struct evbuffer *out, const char *name, const char *label,
                         const char *text, const char *unit, double value)
{
    char escaped[ESCAPED_SIZE];
    evbuffer_add_printf(out, "lwgate_%s{%s=\"%s\"", name, label, escape_quoted(text, escaped));
    if (unit)
        evbuffer_add_printf(out, ",unit=\"%s\"", escape_quoted(unit, escaped));
    if (!isfinite(value))
        evbuffer_add_printf(out, "} NaN\n");
    else if (fabs(value) < 1e18 && value == floor(value))
        evbuffer_add_printf(out, "} %" PRId64 "\n", (int64_t)value);
    else
        evbuffer_add_printf(out, "} %.13g\n", value);
}

static void write_single(struct evbuffer *out, const char *name, const char *type, const char *help,
                         uint64_t value)
{
    write_heading(out, name, type, help);
    evbuffer_add_printf(out, "lwgate_%s %" PRIu64 "\n", name, value);
}

static bool write_gateway(struct http_listing *listing, uint32_t index)
{
    struct evbuffer *out = listing->out;
    write_heading(out, "build_info", "gauge", "Always 1; the label gives the version");
    write_sample(out, "build_info", "version", LWGATE_VERSION, NULL, 1);
    write_single(out, "uptime_seconds", "gauge", "Time since the start",
                 engine_heartbeat(listing->engine));
    write_single(out, "map_checksum", "gauge", "Changes when any name or number does",
                 engine_config(listing->engine)->map_checksum);
    write_single(out, "log_dropped_total", "counter", "Log lines that stderr could not take",
                 log_dropped());
    for (const struct health_flag *flag = health_flags; flag->name; flag++) {
        char name[METRIC_NAME_SIZE], help[METRIC_NAME_SIZE];
        write_single(out, text_format(name, sizeof name, "health_%s", flag->name), "gauge",
                     text_format(help, sizeof help, "1 while %s", flag->help),
                     (engine_health(listing->engine) & flag->bit) != 0);
    }
    write_heading(out, "bus_healthy", "gauge", "0 while the bus has a fault");
    size_t count;
    const struct bus *buses = engine_buses(listing->engine, &count);
    for (size_t i = 0; i < count; i++) {
        char text[BUS_HEALTH_SIZE];
        write_sample(out, "bus_healthy", "bus", buses[i].config->label, NULL,
                     bus_health(&buses[i], text));
    }
    for (const char *const *key = disk_keys; *key; key++)
        if (disk_fault(*key))
            write_sample(out, "bus_healthy", "bus", *key, NULL, 0);
    return false;
}

/* A set of the first group, in the order of the alphabet, that is not before `group`. */
static const struct counter_set *first_group_from(const struct counter_sets *sets,
                                                  const char *group, bool inclusive)
{
    const struct counter_set *set, *first = NULL;
    TAILQ_FOREACH (set, sets, entry)
        if (strcmp(set->group, group) >= !inclusive &&
            (!first || strcmp(set->group, first->group) < 0))
            first = set;
    return first;
}

static void write_counter(struct evbuffer *out, const struct counter_sets *sets, const char *group,
                          const struct counter *counter)
{
    char name[METRIC_NAME_SIZE];
    /* Counters are integers, but Prometheus wants every time in seconds. */
    const char *micro = strstr(counter->name, "_microseconds");
    if (micro)
        text_format(name, sizeof name, "%s_%.*s_seconds_total", group, (int)(micro - counter->name),
                    counter->name);
    else
        text_format(name, sizeof name, "%s_%s_total", group, counter->name);
    for (char *c = name; (c = strpbrk(c, "-. "));)
        *c = '_';
    write_heading(out, name, "counter", counter->help);
    const struct counter_set *set;
    TAILQ_FOREACH (set, sets, entry)
        if (strcmp(set->group, group) == 0)
            write_sample(out, name, "name", set->instance, NULL,
                         (double)counter_value(set, counter) / (micro ? 1e6 : 1));
}

/* One family a step. */
static bool list_counter(struct http_listing *listing, uint32_t index)
{
    struct scrape *scrape = listing->state;
    const struct counter_sets *sets = &engine_loop(listing->engine)->counters;
    const struct counter_set *set = first_group_from(sets, scrape->group, true);
    if (set && strcmp(set->group, scrape->group) == 0 && !set->table[scrape->counter].name)
        set = first_group_from(sets, scrape->group, false);
    if (!set)
        return false;
    if (strcmp(set->group, scrape->group) != 0) {
        text_format(scrape->group, sizeof scrape->group, "%s", set->group);
        scrape->counter = 0;
    }
    if (set->table[scrape->counter].name)
        write_counter(listing->out, sets, set->group, &set->table[scrape->counter++]);
    return true;
}

static bool list_driver(struct http_listing *listing, uint32_t number)
{
    const struct family *family = listing->part->detail;
    if (number == 0)
        write_heading(listing->out, family->name, "gauge", family->help);
    const struct driver_config *driver = config_driver(engine_config(listing->engine), number);
    if (driver)
        write_sample(listing->out, family->name, "driver", driver->name, NULL,
                     family->of_driver(engine_driver(listing->engine, number)));
    return number < MAX_DRIVERS;
}

static bool list_channel(struct http_listing *listing, uint32_t number)
{
    const struct family *family = listing->part->detail;
    if (number == 0)
        write_heading(listing->out, family->name, "gauge", family->help);
    const struct channel *channel = engine_channel(listing->engine, number);
    if (channel->config && listing_wants(listing, channel->config)) {
        double value = family->of_channel(channel);
        if (family->has_unit || !isnan(value))
            write_sample(listing->out, family->name, "channel", channel->config->name,
                         family->has_unit ? channel->config->unit : NULL, value);
    }
    return number < engine_config(listing->engine)->channel_span;
}

static bool count_quality(struct http_listing *listing, uint32_t number)
{
    struct scrape *scrape = listing->state;
    const struct channel *channel = engine_channel(listing->engine, number);
    if (channel_is_in_service(channel))
        scrape->qualities[status_quality(channel->status)]++;
    else
        scrape->out_of_service++;
    if (number < engine_config(listing->engine)->channel_span)
        return true;
    write_single(listing->out, "channels_out_of_service", "gauge",
                 "Channels of instruments that are out of service, and of their formulas",
                 scrape->out_of_service);
    write_heading(listing->out, "channels", "gauge", "Channels in service that have this quality");
    for (enum quality quality = QUALITY_GOOD; quality < QUALITY_COUNT; quality++)
        write_sample(listing->out, "channels", "quality", quality_name(quality), NULL,
                     scrape->qualities[quality]);
    return false;
}

static double driver_state(struct driver_status status)
{
    return status.state;
}

static double driver_switched_off(struct driver_status status)
{
    return status.switched_off;
}

static double driver_sockets_off(struct driver_status status)
{
    return __builtin_popcount(status.sockets_off);
}

static double channel_value(const struct channel *channel)
{
    return channel->value;
}

static double channel_quality(const struct channel *channel)
{
    return status_quality(channel->status);
}

static double channel_alarm(const struct channel *channel)
{
    return status_alarm(channel->status);
}

static double channel_time(const struct channel *channel)
{
    return channel->unix_time ? to_seconds(channel->unix_time) : NAN;
}

#define FAMILY(walk, metric, text, ...)                   \
    {                                                     \
        .step = (walk), .detail = &(const struct family)  \
        {                                                 \
            .name = (metric), .help = (text), __VA_ARGS__ \
        }                                                 \
    }

static const struct http_listing_part parts[] = {
    {.step = write_gateway},
    {.step = list_counter},
    FAMILY(list_driver, "driver_state", "1 up, 2 down, 3 busy with another client",
           .of_driver = driver_state),
    FAMILY(list_driver, "driver_switched_off", "1 while an operator has device power off",
           .of_driver = driver_switched_off),
    FAMILY(list_driver, "driver_sockets_off", "How many sockets an operator has switched off",
           .of_driver = driver_sockets_off),
    {.step = count_quality},
    FAMILY(list_channel, "channel_value", "The reading; NaN unless it is good or held",
           .of_channel = channel_value, .has_unit = true),
    FAMILY(list_channel, "channel_quality",
           "1 good, 2 waiting, 3 stale, 4 link-down, 5 no-device, 6 out-of-range, 7 no-signal, "
           "8 stopped",
           .of_channel = channel_quality),
    FAMILY(list_channel, "channel_alarm",
           "0 none, 1 low, 2 high, 3 invalid, 4 warn-low, 5 warn-high",
           .of_channel = channel_alarm),
    FAMILY(list_channel, "channel_timestamp_seconds", "Unix time of the last good measurement",
           .of_channel = channel_time),
};

void serve_metrics(struct http_client *client)
{
    listing_start(client, HTTP_OK, "text/plain; version=0.0.4; charset=utf-8", parts,
                  ARRAY_LEN(parts), NEW(struct scrape));
}
