#include <unistd.h>

#include "adapters/http/client/remote.h"
#include "cli/commands.h"

static void print_all(const struct remote_gateway *remote, const cJSON *readings)
{
    if (remote->format == FORMAT_JSON) {
        print_json_array(readings);
        return;
    }
    reading_print_heading(remote);
    for (const cJSON *reading = readings->child; reading; reading = reading->next)
        reading_print(remote, reading);
}

static void keep_wrong(cJSON *readings)
{
    for (cJSON *reading = readings->child, *next; reading; reading = next) {
        next = reading->next;
        if (!reading_is_wrong(reading))
            cJSON_Delete(cJSON_DetachItemViaPointer(readings, reading));
    }
}

static int get(int argc, char **argv)
{
    static const struct option options[] = {REMOTE_OPTIONS, {"wrong", no_argument, NULL, 'w'}, {0}};
    struct remote_gateway remote = {0};
    bool only_wrong = false;
    for (int option; (option = next_option(&command_get, argc, argv, "", options)) != -1;) {
        only_wrong |= option == 'w';
        if (option != 'w' && !remote_take_option(&remote, &command_get, option))
            return EXIT_USAGE;
    }
    /* Scripts count on four fields. */
    remote.shows_alarms = only_wrong || isatty(STDOUT_FILENO);
    if (!remote_take_globs(&remote, &command_get, argc, argv))
        return EXIT_USAGE;

    cJSON *readings = remote_fetch(&remote);
    if (!readings)
        return failure("%s", remote.cause);
    bool found = remote_check_globs(&remote, readings);
    if (only_wrong)
        keep_wrong(readings);
    print_all(&remote, readings);
    cJSON_Delete(readings);
    return found ? EXIT_OK : EXIT_FAILED;
}

const struct command command_get = {
    .name = "get",
    .arguments = "[--url URL] [--wrong] [--json | --csv [--decimal-comma]] [GLOB...]",
    .summary = "Print the readings of a running gateway",
    .help = "One line a channel: name value unit quality. On a terminal, and with --wrong, a\n"
            "reading beyond a limit has a fifth field, such as alarm-high.\n" REMOTE_HELP
            "  --json          an array of objects with those fields\n"
            "  --wrong         only channels that have a fault, or are beyond a limit\n\n"
            "The exit status is 1 if the gateway does not answer or a GLOB fits nothing. It does\n"
            "not depend on the qualities.\n\n"
            "Examples:\n"
            "  lwgate get\n"
            "  lwgate get rtd 'bcam*.x'\n"
            "  lwgate get --url http://192.0.2.7:8090 --csv > readings.csv\n",
    .run = get,
};
