#include "adapters/http/client/remote.h"
#include "cli/commands.h"

static void print_all(const struct remote_gateway *remote, const cJSON *readings)
{
    bool json = remote->format == FORMAT_JSON;
    reading_print_heading(remote);
    if (json)
        puts("[");
    for (const cJSON *reading = readings->child; reading; reading = reading->next) {
        reading_print(remote, reading);
        if (json)
            puts(reading->next ? "," : "");
    }
    if (json)
        puts("]");
}

static int get(int argc, char **argv)
{
    static const struct option options[] = {REMOTE_OPTIONS, {0}};
    struct remote_gateway remote = {0};
    for (int option; (option = next_option(&command_get, argc, argv, "", options)) != -1;)
        if (!remote_take_option(&remote, &command_get, option))
            return EXIT_USAGE;
    if (!remote_take_globs(&remote, &command_get, argc, argv))
        return EXIT_USAGE;

    cJSON *readings = remote_fetch(&remote);
    if (!readings)
        return failure("%s", remote.cause);
    print_all(&remote, readings);
    bool found = remote_check_globs(&remote, readings);
    cJSON_Delete(readings);
    return found ? EXIT_OK : EXIT_FAILED;
}

const struct command command_get = {
    .name = "get",
    .arguments = "[--url URL] [--json | --csv [--decimal-comma]] [GLOB...]",
    .summary = "Print the readings of a running gateway",
    .help = "One line a channel: name value unit quality.\n" REMOTE_HELP
            "  --json          an array of objects with those fields\n\n"
            "The exit status is 1 if the gateway does not answer or a GLOB fits nothing. It does\n"
            "not depend on the qualities.\n\n"
            "Examples:\n"
            "  lwgate get\n"
            "  lwgate get rtd 'bcam*.x'\n"
            "  lwgate get --url http://192.0.2.7:8090 --csv > readings.csv\n",
    .run = get,
};
