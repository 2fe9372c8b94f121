#include <errno.h>
#include <string.h>

#include "cli/analyse/batch.h"
#include "cli/commands.h"
#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/lwdaq/instruments/instrument.h"

static const struct instrument_type *find_type(const char *name)
{
    char names[100] = "";
    for (const struct instrument_type *const *type = catalogue.instruments; *type; type++) {
        if (!(*type)->analyse)
            continue;
        if (strcasecmp((*type)->name, name) == 0)
            return *type;
        text_append(names, sizeof names, "%s%s", *names ? ", " : "", (*type)->name);
    }
    usage_error(&command_analyse, "'%.60s' is no type of picture; use one of %s", name, names);
    return NULL;
}

static bool read_options(int argc, char **argv, struct batch_plan *plan)
{
    static const struct option options[] = {{"csv", no_argument, NULL, 'c'},
                                            {"decimal-comma", no_argument, NULL, 'd'},
                                            {"acquisifier", no_argument, NULL, 'a'},
                                            {"overlay", required_argument, NULL, 'o'},
                                            {0}};
    bool decimal_comma = false;
    for (int option; (option = next_option(&command_analyse, argc, argv, "", options)) != -1;) {
        enum report_format format = option == 'a' ? REPORT_ACQUISIFIER : REPORT_CSV;
        decimal_comma |= option == 'd';
        if (option == '?')
            return false;
        if (option == 'o')
            plan->overlay_folder = optarg;
        else if (plan->format != REPORT_LINES && plan->format != format)
            return !usage_error(&command_analyse, "give --csv or --acquisifier, not both");
        else
            plan->format = format;
    }
    if (decimal_comma)
        plan->format = REPORT_CSV_COMMA;
    return true;
}

/* Moves the keys to the front, and keeps the order of the files. Returns how many keys there are.
 */
static size_t gather_keys(char **arguments, size_t count)
{
    size_t keys = 0;
    for (size_t i = 0; i < count; i++) {
        char *argument = arguments[i];
        if (!is_key_argument(argument))
            continue;
        memmove(&arguments[keys + 1], &arguments[keys], (i - keys) * sizeof *arguments);
        arguments[keys++] = argument;
    }
    return keys;
}

static int run_batch(const struct batch_plan *plan)
{
    const char *folder = plan->overlay_folder;
    if (folder && !folder_make(folder))
        return failure("cannot make the folder %s: %s", folder, strerror(errno));
    return batch_run(plan) ? EXIT_OK : EXIT_FAILED;
}

static int analyse(int argc, char **argv)
{
    struct batch_plan plan = {0};
    if (!read_options(argc, argv, &plan))
        return EXIT_USAGE;
    if (optind == argc)
        return usage_error(&command_analyse, "give a type and at least one picture");
    const struct instrument_type *type = find_type(argv[optind++]);
    if (!type)
        return EXIT_USAGE;
    size_t key_count = gather_keys(argv + optind, (size_t)(argc - optind));
    plan.paths = argv + optind + key_count;
    plan.count = (size_t)(argc - optind) - key_count;
    if (!plan.count)
        return usage_error(&command_analyse, "give at least one picture");

    char fault[IMAGE_FAULT_SIZE];
    struct analyser *analyser = analyser_new(&catalogue, type, argv + optind, key_count, fault);
    if (!analyser)
        return usage_error(&command_analyse, "%s", fault);
    plan.analyser = analyser;
    int status = run_batch(&plan);
    analyser_free(analyser);
    return status;
}

const struct command command_analyse = {
    .name = "analyse",
    .arguments = "[--csv | --acquisifier] [--overlay DIR] TYPE [KEY=VALUE...] FILE...",
    .summary = "Analyse saved pictures",
    .help =
        "Analyses PNG, GIF and .daq pictures as an instrument of the type bcam, rasnik, wps or\n"
        "camera would, with its keys. Prints one line a channel: FILE channel value unit\n"
        "quality. Exits with 1 unless every channel is good. The sensor follows from a\n"
        "picture's size, and the bounds from its header, unless they are given.\n\n"
        "  --csv           print a table\n"
        "  --decimal-comma the same, with semicolons and decimal commas\n"
        "  --acquisifier   print the makers' result line for each picture\n"
        "  --overlay DIR   draw what was found, as DIR/FILE.overlay.png\n\n"
        "Examples:\n"
        "  lwgate analyse bcam spots=1 'threshold=20 #' north.png\n"
        "  lwgate analyse rasnik square=120 --csv --overlay seen pictures/*.gif\n",
    .run = analyse,
};
