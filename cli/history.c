/* Prints the past readings of several channels of a running gateway as one CSV. */
#include <stdlib.h>
#include <string.h>

#include "adapters/http/client/period.h"
#include "cli/commands.h"
#include "gateway/base/text.h"

#define HEADING_START "time"

/* False if the text is no whole history. */
static bool print_rows(char *text, bool with_heading)
{
    if (strncmp(text, HEADING_START, strlen(HEADING_START)) != 0 || text[strlen(text) - 1] != '\n')
        return false;
    for (char *line = text, *end; (end = strchr(line, '\n')); line = end + 1) {
        *end = '\0';
        text_make_printable(line);
        if (line != text || with_heading)
            puts(line);
    }
    return true;
}

static int print_histories(struct remote_gateway *remote, const char *period, const cJSON *readings)
{
    for (const cJSON *reading = readings->child; reading && !ferror(stdout);
         reading = reading->next) {
        char path[REMOTE_PATH_SIZE] = "/api/channels/";
        const char *name = reading_text(reading, "name");
        path_append_encoded(path, name);
        text_append(path, sizeof path, "/history.csv?%s%s", period,
                    remote->csv_style == CSV_DECIMAL_COMMA ? "&decimal=comma" : "");
        char *text = remote_get_text(remote, path);
        if (!text)
            return failure("%s: %s", name, remote->cause);
        bool whole = print_rows(text, reading == readings->child);
        free(text);
        if (!whole)
            return failure("%s: the reply from %s is cut short; try again", name, remote->url);
    }
    return EXIT_OK;
}

static int run_history(int argc, char **argv)
{
    static const struct option options[] = {{"url", required_argument, NULL, 'u'},
                                            {"decimal-comma", no_argument, NULL, 'd'},
                                            TOKEN_OPTIONS,
                                            PERIOD_OPTIONS,
                                            {0}};
    struct remote_gateway remote = {0};
    struct period period = {0};
    for (int option; (option = next_option(&command_history, argc, argv, "", options)) != -1;)
        if (!period_take_option(&period, &remote, &command_history, option))
            return EXIT_USAGE;
    if (optind == argc)
        return usage_error(&command_history, "name the channels, or give '*' for all");
    if (!remote_take_globs(&remote, &command_history, argc, argv))
        return EXIT_USAGE;

    char query[PERIOD_QUERY_SIZE];
    cJSON *readings = period_to_query(&period, &remote, query) ? remote_fetch(&remote) : NULL;
    if (!readings)
        return failure("%s", remote.cause);
    int status = remote_check_globs(&remote, readings) ? print_histories(&remote, query, readings)
                                                       : EXIT_FAILED;
    cJSON_Delete(readings);
    return status;
}

const struct command command_history = {
    .name = "history",
    .arguments = "[--url URL] [--from T] [--to T] [--decimal-comma] GLOB...",
    .summary = "Print the past readings of a running gateway as CSV",
    .help =
        "One heading, and then the rows of each channel in turn, the oldest first:\n"
        "time,utc,channel,unit,value,min,max,readings,quality. Without a [history] section the\n"
        "gateway has only the latest readings.\n"
        "A GLOB picks the channels whose name, or whose instrument's name, it fits. Quote "
        "it.\n\n" URL_HELP TOKEN_HELP PERIOD_HELP
        "  --decimal-comma semicolons and decimal commas, as German spreadsheets want\n\n"
        "Examples:\n"
        "  lwgate history --from 12h rtd 'bcam*.x' > night.csv\n",
    .run = run_history,
};
