/* Prints what is wrong, off or out of service in a running gateway. A fault is named where it
 * arises: a driver that is down stands for its instruments, and they for their formulas. */
#include <stdarg.h>
#include <string.h>

#include "adapters/http/client/remote.h"
#include "cli/commands.h"
#include "gateway/base/text.h"
#include "gateway/config/limits.h"
#include "proto/bytes.h"

#define FAULT "fault"
#define OFF "off"

/* Rows that may turn bad between the request that counts them and the one that lists them. */
enum { SPARE_ROWS = 100 };

struct status_lines {
    const cJSON *drivers; /* of the overview */
    unsigned wrong, off;
};

__attribute__((format(printf, 3, 4))) static void
print_line(struct status_lines *lines, const char *severity, const char *format, ...)
{
    ++*(strcmp(severity, OFF) == 0 ? &lines->off : &lines->wrong);
    va_list arguments;
    va_start(arguments, format);
    printf("%-8s", severity);
    vprintf(format, arguments);
    putchar('\n');
    va_end(arguments);
}

static bool field_is(const cJSON *object, const char *key, const char *text)
{
    return strcmp(field_text(object, key), text) == 0;
}

static void print_gateway_faults(struct status_lines *lines, const cJSON *health)
{
    static const char *const flags[][2] = {
        {"not_saved", "what operators have switched cannot be saved"},
        {"clock_not_set", "the wall clock is not set"},
        {"rival", "another gateway runs one of the drivers"},
    };
    if (field_is_true(health, "reload_refused"))
        print_line(lines, FAULT, "gateway: the last reload was refused: %s",
                   field_text(health, "reload_error"));
    for (size_t i = 0; i < ARRAY_LEN(flags); i++)
        if (field_is_true(health, flags[i][0]))
            print_line(lines, FAULT, "gateway: %s", flags[i][1]);
    const cJSON *bus;
    cJSON_ArrayForEach(bus, field_of(health, "buses"))
    {
        if (!field_is_true(bus, "healthy"))
            print_line(lines, FAULT, "%s: %s", field_text(bus, "name"), field_text(bus, "text"));
    }
}

static void print_driver_fault(struct status_lines *lines, const cJSON *driver)
{
    if (field_is(driver, "state", "down"))
        print_line(lines, FAULT, "driver %s: down: %s (instruments: %.0f)",
                   field_text(driver, "name"), field_text(driver, "cause"),
                   reading_number(field_of(driver, "instruments"), "total"));
}

static void print_driver_switches(struct status_lines *lines, const cJSON *driver)
{
    const char *name = field_text(driver, "name");
    if (field_is_true(driver, "switched_off"))
        print_line(lines, OFF, "driver %s: device power is switched off", name);
    const cJSON *socket;
    cJSON_ArrayForEach(socket, field_of(driver, "sockets_off"))
    {
        print_line(lines, OFF, "driver %s: socket %d is switched off", name, socket->valueint);
    }
}

/* With its value, if the row has that. */
static void append_channel(char *text, size_t size, const cJSON *row, const char *name)
{
    text_append(text, size, "%s%s", *text ? ", " : "", name ? name : "");
    const cJSON *reading;
    cJSON_ArrayForEach(reading, field_of(row, "channels"))
    {
        const char *unit = field_text(reading, "unit");
        if (name && field_is(reading, "name", name) && field_is(reading, "quality", "good"))
            text_append(text, size, " at %.7g%s%s", reading_number(reading, "value"),
                        *unit ? " " : "", unit);
    }
}

static bool is_down(const cJSON *drivers, const char *name)
{
    const cJSON *driver = drivers ? drivers->child : NULL;
    while (driver && !field_is(driver, "name", name))
        driver = driver->next;
    return driver && field_is(driver, "state", "down");
}

/* Whether it only shows the fault of a driver, of a step or of an input. A head stays link-down
 * until it has measured again, by when its driver may have no line. */
static bool is_consequence(const cJSON *drivers, const cJSON *row, const cJSON *group)
{
    return (field_is(group, "severity", FAULT) && field_is_true(row, "inherits_fault")) ||
           (field_is(group, "state", "link-down") &&
            is_down(drivers, field_text(row, "cause_driver")));
}

/* `part` has the names and the count of those channels of the group that share the cause. */
static void print_part(struct status_lines *lines, const cJSON *row, const cJSON *group,
                       const cJSON *part, const char *cause)
{
    char channels[1024] = "";
    const cJSON *names = field_of(part, "channels"), *name;
    cJSON_ArrayForEach(name, names)
    {
        append_channel(channels, sizeof channels, row, cJSON_GetStringValue(name));
    }
    double more = reading_number(part, "count") - cJSON_GetArraySize(names);
    if (more > 0)
        text_append(channels, sizeof channels, " and %.0f more", more);
    /* What made it fail may be over by now. */
    char lead[MAX_NAME + 20];
    text_format(lead, sizeof lead, field_is(group, "state", "failed") ? ": last run: " : ": ");
    /* It may be the driver of its light source, which has no line while it is only silent. */
    if (field_of(part, "cause_driver"))
        text_append(lead, sizeof lead, "driver %s: ", field_text(part, "cause_driver"));
    print_line(lines, field_text(group, "severity"), "%s: %s%s%s%s%s", field_text(row, "name"),
               field_text(group, "state"), *channels ? ": " : "", channels, *cause ? lead : "",
               cause);
}

/* A group is the channels of a row that have the same state. */
static void print_group(struct status_lines *lines, const cJSON *row, const cJSON *group)
{
    if (field_is(group, "severity", "good") || field_is(group, "severity", "idle") ||
        is_consequence(lines->drivers, row, group))
        return;
    const cJSON *causes = field_of(group, "causes"), *part;
    cJSON_ArrayForEach(part, causes)
    {
        print_part(lines, row, group, part, field_text(part, "cause"));
    }
    if (!cJSON_GetArraySize(causes))
        print_part(lines, row, group, group,
                   field_is(group, "severity", FAULT) ? field_text(row, "cause") : "");
}

static void print_row_faults(struct status_lines *lines, const cJSON *row)
{
    const cJSON *group;
    cJSON_ArrayForEach(group, field_of(row, "states"))
    {
        print_group(lines, row, group);
    }
}

static void print_row_service(struct status_lines *lines, const cJSON *row)
{
    /* Formulas and cycles only follow their instruments. */
    if (field_of(row, "out_of_service_by"))
        print_line(lines, OFF, "%s: out of service", field_text(row, "name"));
}

static void print_each(struct status_lines *lines, const cJSON *list,
                       void (*print)(struct status_lines *, const cJSON *))
{
    for (const cJSON *item = list ? list->child : NULL; item; item = item->next)
        print(lines, item);
}

static int print_status(const cJSON *health, const cJSON *overview, const cJSON *set_aside)
{
    const cJSON *drivers = field_of(overview, "drivers"), *rows = field_of(overview, "instruments");
    struct status_lines lines = {.drivers = drivers};
    print_gateway_faults(&lines, health);
    print_each(&lines, drivers, print_driver_fault);
    print_each(&lines, rows, print_row_faults);
    if (!field_is_true(health, "running"))
        print_line(&lines, OFF, "gateway: periodic acquisition is stopped");
    print_each(&lines, drivers, print_driver_switches);
    print_each(&lines, field_of(set_aside, "instruments"), print_row_service);
    printf("%s%s: %u wrong, %u off or out of service; %.0f channels", field_text(health, "host"),
           field_is_true(health, "simulated") ? " (simulated)" : "", lines.wrong, lines.off,
           reading_number(overview, "channels"));
    /* Behind a relay that is silent from the start, they wait for half a minute with no fault. */
    const cJSON *site = field_of(overview, "site");
    double idle = reading_number(site, "idle") - reading_number(site, "awaiting_request") -
                  reading_number(site, "out_of_service");
    if (idle > 0 && field_is_true(health, "running"))
        printf("; idle instruments, cycles and formulas: %.0f", idle);
    putchar('\n');
    return lines.wrong ? EXIT_FAILED : EXIT_OK;
}

/* The overview lists what is wrong before the good rows, so those can be left out. */
static cJSON *fetch_overview(struct remote_gateway *remote)
{
    cJSON *counted = remote_get(remote, "/api/overview?limit=0", cJSON_Object);
    if (!counted)
        return NULL;
    const cJSON *site = field_of(counted, "site");
    char path[80];
    text_format(path, sizeof path, "/api/overview?limit=%.0f",
                reading_number(site, "total") - reading_number(site, "good") + SPARE_ROWS);
    cJSON_Delete(counted);
    return remote_get(remote, path, cJSON_Object);
}

static int run_status(int argc, char **argv)
{
    static const struct option options[] = {
        {"url", required_argument, NULL, 'u'}, TOKEN_OPTIONS, {0}};
    struct remote_gateway remote = {0};
    for (int option; (option = next_option(&command_status, argc, argv, "", options)) != -1;)
        if (!remote_take_option(&remote, &command_status, option))
            return EXIT_USAGE;
    if (optind != argc)
        return usage_error(&command_status, "it takes no names; try lwgate get --wrong GLOB");
    if (!remote_locate(&remote, &command_status))
        return EXIT_USAGE;
    cJSON *health = remote_get(&remote, "/api/health", cJSON_Object);
    cJSON *overview = health ? fetch_overview(&remote) : NULL;
    cJSON *set_aside =
        overview ? remote_get(&remote, "/api/overview?in_service=no&limit=100000", cJSON_Object)
                 : NULL;
    int status =
        set_aside ? print_status(health, overview, set_aside) : failure("%s", remote.cause);
    cJSON_Delete(health);
    cJSON_Delete(overview);
    cJSON_Delete(set_aside);
    return status;
}

const struct command command_status = {
    .name = "status",
    .arguments = "[--url URL]",
    .summary = "Print what is wrong, off or out of service in a running gateway",
    .help =
        "One line for each, which begins with fault, alarm, warning or off; then the totals.\n"
        "A driver that is down is one line, for all its instruments.\n\n" URL_HELP TOKEN_HELP
        "\nThe exit status is 1 if something is wrong, or the gateway does not answer. What is\n"
        "off or out of service is not wrong.\n\n"
        "Examples:\n"
        "  lwgate status\n"
        "  lwgate status --url http://192.0.2.7:8090\n",
    .run = run_status,
};
