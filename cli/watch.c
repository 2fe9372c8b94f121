/* Follows a running gateway: a live table on a terminal, and otherwise a line for each change. */
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "adapters/http/client/remote.h"
#include "cli/commands.h"
#include "proto/bytes.h"
#include "proto/status.h"

enum { HEADING_ROWS = 2, PAUSE_PER_FETCH_TIME = 3 };

struct watch {
    struct remote_gateway remote;
    nanos interval; /* 0: as often as is cheap */
    nanos end;
    bool on_screen, lost;
    cJSON *shown; /* the latest readings */
};

static volatile sig_atomic_t interrupted;

static void on_signal(int number)
{
    interrupted = true;
}

static void invalidate(cJSON *reading, enum quality quality)
{
    cJSON_ReplaceItemInObject(reading, "value", cJSON_CreateNull());
    cJSON_ReplaceItemInObject(reading, "quality", cJSON_CreateString(quality_name(quality)));
    cJSON_ReplaceItemInObject(reading, "alarm", cJSON_CreateString(alarm_name(ALARM_INVALID)));
}

static void print_change(const struct watch *watch, const cJSON *reading)
{
    reading_print(&watch->remote, reading);
    if (watch->remote.format == FORMAT_JSON)
        putchar('\n');
}

/* Both lists are in the order of their numbers. A channel that a reload took away gets a last
 * line, which says so. */
static void print_changes(const struct watch *watch, const cJSON *readings)
{
    cJSON *old = watch->shown ? watch->shown->child : NULL;
    for (const cJSON *reading = readings->child; reading || old;) {
        double number = reading ? reading_number(reading, "number") : MAX_CHANNELS;
        bool unchanged = false;
        for (; old && reading_number(old, "number") <= number; old = old->next) {
            if (reading && strcmp(reading_text(old, "name"), reading_text(reading, "name")) == 0) {
                unchanged = cJSON_Compare(old, reading, true);
                continue;
            }
            invalidate(old, QUALITY_UNUSED);
            print_change(watch, old);
        }
        if (reading && !unchanged)
            print_change(watch, reading);
        reading = reading ? reading->next : NULL;
    }
}

static void draw_reading(const cJSON *reading, int name_width)
{
    const char *alarm = reading_text(reading, "alarm");
    bool invalid = strcmp(alarm, alarm_name(ALARM_INVALID)) == 0;
    bool beyond_limit = !invalid && strcmp(alarm, alarm_name(ALARM_NONE)) != 0;
    const char *colour = invalid ? "\033[31m" : beyond_limit ? "\033[33m" : "";
    printf("%s%-*s %14.7g %-8s %s%s%s\033[m\033[K\n", getenv("NO_COLOR") ? "" : colour, name_width,
           reading_text(reading, "name"), reading_number(reading, "value"),
           reading_text(reading, "unit"), reading_text(reading, "quality"),
           beyond_limit ? ", alarm " : "", beyond_limit ? alarm : "");
}

static void draw_screen(const struct watch *watch, const cJSON *readings)
{
    struct winsize size = {0};
    ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
    int count = cJSON_GetArraySize(readings), name_width = 0;
    int room = MAX((size.ws_row ? size.ws_row : 24) - HEADING_ROWS - 2, 1);
    const cJSON *reading = readings->child;
    for (int i = 0; reading && i < room; i++, reading = reading->next)
        name_width = MAX(name_width, (int)strlen(reading_text(reading, "name")));
    /* Long lines are cut, not wrapped, so that the screen never scrolls. */
    printf("\033[?7l\033[H%s%s\033[K\n\033[K\n", watch->lost ? "Lost the gateway: " : "",
           watch->lost ? watch->remote.cause : watch->remote.url);
    reading = readings->child;
    for (int i = 0; reading && i < room; i++, reading = reading->next)
        draw_reading(reading, name_width);
    if (count > room)
        printf("and %d more; name fewer with a glob\033[K\n", count - room);
    fputs("\033[J\033[?7h", stdout);
}

/* Takes `readings`. */
static void show(struct watch *watch, cJSON *readings)
{
    (watch->on_screen ? draw_screen : print_changes)(watch, readings);
    cJSON_Delete(watch->shown);
    watch->shown = readings;
}

/* Once the gateway is lost, the last line of a channel must not say that it is good. */
static cJSON *as_stale(const cJSON *readings)
{
    cJSON *stale = must(cJSON_Duplicate(readings, true));
    for (cJSON *reading = stale->child; reading; reading = reading->next)
        invalidate(reading, QUALITY_STALE);
    return stale;
}

static void refresh(struct watch *watch)
{
    cJSON *readings = remote_fetch(&watch->remote);
    if (!readings && interrupted)
        return;
    if (!watch->on_screen && !readings && !watch->lost)
        failure("lost the gateway, and keeps trying: %s", watch->remote.cause);
    if (!watch->on_screen && readings && watch->lost)
        fputs("lwgate: the gateway answers again\n", stderr);
    watch->lost = !readings;
    show(watch, readings ? readings : as_stale(watch->shown));
}

/* Returns false when it is time to stop. */
static bool wait_for_next_fetch(const struct watch *watch, nanos fetch_began)
{
    nanos now = clock_now();
    nanos pause = watch->interval ? fetch_began + watch->interval - now
                  : watch->lost   ? SECOND / 2
                                  : MAX(SECOND / 5, (now - fetch_began) * PAUSE_PER_FETCH_TIME);
    pause = MAX(MIN(pause, watch->end - now), 0);
    /* No events are asked for, so only a reader that has gone, as in `| head`, ends this early. */
    struct pollfd out = {.fd = STDOUT_FILENO};
    return !interrupted && poll(&out, 1, (int)(pause / MILLISECOND) + 1) != 1 && !interrupted &&
           clock_now() < watch->end;
}

static bool is_screen(void)
{
    const char *terminal = getenv("TERM");
    return isatty(STDOUT_FILENO) && terminal && strcmp(terminal, "dumb") != 0;
}

static int follow(struct watch *watch)
{
    nanos began = clock_now();
    cJSON *readings = remote_fetch(&watch->remote);
    if (!readings)
        return failure("%s", watch->remote.cause);
    if (!remote_check_globs(&watch->remote, readings)) {
        cJSON_Delete(readings);
        return EXIT_FAILED;
    }
    const struct sigaction action = {.sa_handler = on_signal};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    if (watch->on_screen)
        fputs("\033[2J", stdout);
    reading_print_heading(&watch->remote);
    show(watch, readings);
    while (fflush(stdout) == 0 && wait_for_next_fetch(watch, began)) {
        began = clock_now();
        refresh(watch);
    }
    cJSON_Delete(watch->shown);
    return watch->lost ? EXIT_FAILED : EXIT_OK;
}

static bool take_seconds(double max, nanos *time)
{
    double seconds;
    if (!parse_number(optarg, 0.01, max, &seconds))
        return !usage_error(&command_watch, "'%s' is no time; give seconds, from 0.01 to %.0f",
                            optarg, max);
    *time = (nanos)(seconds * 1e9);
    return true;
}

static int run_watch(int argc, char **argv)
{
    static const struct option options[] = {REMOTE_OPTIONS,
                                            {"interval", required_argument, NULL, 'i'},
                                            {"seconds", required_argument, NULL, 's'},
                                            {0}};
    struct remote_gateway remote = {0};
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
    remote.shows_alarms = isatty(STDOUT_FILENO);
    return follow(&(struct watch){.remote = remote,
                                  .interval = interval,
                                  .end = duration ? clock_now() + duration : NEVER,
                                  .on_screen = remote.format == FORMAT_LINES && is_screen()});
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
