#include <time.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/selftest/selftest.h"
#include "proto/driver.h"

static void on_own_loop(struct selftest *selftest,
                        void (*tests)(struct selftest *selftest, struct loop *loop))
{
    struct loop *loop = loop_new();
    tests(selftest, loop);
    loop_free(loop);
}

/* Only this part can leave a heater or a laser on, so only here are signals caught. */
static bool read_instruments(struct selftest *selftest)
{
    struct daemon daemon;
    struct engine_options options = selftest_engine_options(selftest);
    if (!daemon_start(&daemon, selftest->config, &options))
        return false;
    selftest_instruments(selftest, daemon.engine, &daemon.stop_asked);
    daemon_stop(&daemon);
    return !daemon.stop_asked;
}

static int run_tests(struct selftest *selftest)
{
    char date[32];
    time_t now = time(NULL);
    strftime(date, sizeof date, "%F %R UTC", gmtime(&now));
    printf("Self-test of %s by lwgate " LWGATE_VERSION ", %s\n", selftest->config->path, date);
    on_own_loop(selftest, selftest_drivers);
    if (!read_instruments(selftest))
        return failure("the self-test did not finish");
    on_own_loop(selftest, selftest_heads);
    return selftest_finish(selftest) ? EXIT_OK : EXIT_FAILED;
}

static const struct instrument_config *user_of_socket(const struct config *config, unsigned socket)
{
    FOR_INSTRUMENTS (each, config)
        if (socket && (each->place.device >> 4 == socket || each->source.device >> 4 == socket))
            return each;
    return NULL;
}

static int selftest(int argc, char **argv)
{
    static const struct option options[] = {
        {"empty-socket", required_argument, NULL, 'e'}, {"trace", no_argument, NULL, 't'}, {0}};
    static struct selftest selftest;
    for (int option; (option = next_option(&command_selftest, argc, argv, "", options)) != -1;) {
        double socket;
        if (option == '?')
            return EXIT_USAGE;
        if (option == 't')
            selftest.trace = stderr;
        else if (parse_number(optarg, 1, SOCKET_COUNT, &socket) && socket == (unsigned)socket)
            selftest.empty_socket = (unsigned)socket;
        else
            return usage_error(&command_selftest, "--empty-socket needs 1 to %d, not '%s'",
                               SOCKET_COUNT, optarg);
    }
    if (argc - optind != 1)
        return usage_error(&command_selftest, "give one configuration file");
    selftest.report.out = stdout;
    selftest.config = load_config(argv[optind]);
    if (!selftest.config)
        return EXIT_USAGE;
    const struct instrument_config *user = user_of_socket(selftest.config, selftest.empty_socket);
    int status =
        user ? usage_error(&command_selftest, "socket %u is not empty: instrument %s uses it",
                           selftest.empty_socket, user->name)
             : run_tests(&selftest);
    config_release(selftest.config);
    return status;
}

const struct command command_selftest = {
    .name = "selftest",
    .arguments = "[--empty-socket N] [--trace] FILE",
    .summary = "Test what lwgate assumes about the hardware, and print a report",
    .help =
        "Tests each driver, and reads each instrument both by our sequence and by the makers'.\n"
        "It switches no power and changes no output. Stop the gateway first. The exit status is\n"
        "1 if an assumption is refuted, or some hardware is out of reach.\n\n"
        "  --empty-socket N   also test socket N of every driver; nothing may be plugged in\n"
        "  --trace            write every request to a relay on stderr\n\n"
        "Examples:\n"
        "  lwgate selftest examples/demo.conf\n"
        "  lwgate selftest --empty-socket 8 gateway.conf >report.txt\n",
    .run = selftest,
};
