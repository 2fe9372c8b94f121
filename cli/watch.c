#include "adapters/http/client/watch.h"
#include "cli/commands.h"

static bool take_seconds(double most, nanos *time)
{
    double seconds;
    if (!parse_number(optarg, 0.01, most, &seconds))
        return !usage_error(&command_watch, "'%s' is no time; give seconds, from 0.01 to %.0f",
                            optarg, most);
    *time = (nanos)(seconds * 1e9);
    return true;
}

static int run_watch(int argc, char **argv)
{
    static const struct option options[] = {REMOTE_OPTIONS,
                                            {"interval", required_argument, NULL, 'i'},
                                            {"seconds", required_argument, NULL, 's'},
                                            {0}};
    struct remote remote = {0};
    nanos interval = 0, duration = 0;
    for (int option; (option = next_option(&command_watch, argc, argv, "", options)) != -1;) {
        bool taken = option == 'i'   ? take_seconds(86400, &interval)
                     : option == 's' ? take_seconds(1e9, &duration)
                                     : remote_take_option(&remote, &command_watch, option);
        if (!taken)
            return EXIT_USAGE;
    }
    if (!remote_take_globs(&remote, &command_watch, argc, argv))
        return EXIT_USAGE;
    return remote_watch(&remote, interval, duration ? clock_now() + duration : NEVER);
}

const struct command command_watch = {
    .name = "watch",
    .arguments =
        "[--url URL] [--json | --csv [--decimal-comma]] [--interval N] [--seconds N] [GLOB...]",
    .summary = "Follow the readings of a running gateway",
    .help = "On a terminal, a live table. Otherwise each channel's line, as from lwgate get, and\n"
            "again whenever it has a new reading or status.\n" REMOTE_HELP
            "  --json          one object a line, with those fields\n"
            "  --interval N    ask every N seconds; default 0.2, or slower for long lists\n"
            "  --seconds N     stop after N seconds\n\n"
            "It samples, so it misses readings that come faster than it asks. While the gateway\n"
            "does not answer, every channel is shown as nan and stale, and it keeps trying.\n\n"
            "Examples:\n"
            "  lwgate watch\n"
            "  lwgate watch --csv --interval 10 'rtd.*' >> temperatures.csv\n",
    .run = run_watch,
};
