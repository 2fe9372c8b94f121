/* `lwgate analyse`: its options, the batch of files, and what it prints. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/analyse/analyser.h"
#include "cli/commands.h"
#include "gateway/analysis/image_file.h"
#include "gateway/base/csv.h"
#include "gateway/base/file.h"
#include "gateway/base/loop.h"
#include "gateway/base/text.h"
#include "gateway/base/worker.h"
#include "gateway/channels/channel.h"
#include "gateway/lwdaq/instruments/instrument.h"

/* What is printed of one file. */

enum report_format {
    REPORT_LINES,       /* FILE channel value unit quality */
    REPORT_CSV,         /* the same as a table */
    REPORT_CSV_COMMA,   /* with semicolons and decimal commas */
    REPORT_ACQUISIFIER, /* the makers' result line */
};

static bool is_table(enum report_format format)
{
    return format == REPORT_CSV || format == REPORT_CSV_COMMA;
}

static struct csv csv_for(FILE *out, enum report_format format)
{
    return (struct csv){.out = out,
                        .style = format == REPORT_CSV ? CSV_DECIMAL_POINT : CSV_DECIMAL_COMMA};
}

static void report_heading(FILE *out, enum report_format format)
{
    struct csv csv = csv_for(out, format);
    if (is_table(format))
        csv_heading(&csv, "file,channel,value,unit,quality");
}

static void print_channel(FILE *out, enum report_format format, const char *name,
                          const struct channel *channel)
{
    const char *part = strchr(channel->config->name, '.') + 1;
    const char *quality = quality_name(status_quality(channel->status));
    if (format == REPORT_LINES) {
        fprintf(out, "%s ", name);
        print_reading(out, part, channel->value, channel->config->unit, quality);
    } else if (is_table(format)) {
        struct csv csv = csv_for(out, format);
        csv_text(&csv, name);
        csv_text(&csv, part);
        csv_number(&csv, "%.10g", channel->value);
        csv_text(&csv, channel->config->unit);
        csv_text(&csv, quality);
        csv_end_row(&csv);
    }
}

static bool print_channels(FILE *out, enum report_format format, const char *name,
                           const struct analysed_file *file)
{
    bool good = true;
    /* A picture does not tell its flash. */
    uint32_t count = file->instrument->channel_count - file->instrument->has_flash_channel;
    for (uint32_t i = 0; i < count; i++) {
        struct channel channel = {.config = &file->instrument->channels[i], .value = NAN};
        channel_measure(&channel, file->findings.readings[i], (struct timestamp){0});
        print_channel(out, format, name, &channel);
        good &= channel_is_good(&channel);
    }
    return good;
}

/* Prints the readings on `out`, and what is wrong on `errors`. Returns whether all are good. */
static bool report_file(FILE *out, FILE *errors, enum report_format format, const char *name,
                        const struct analysed_file *file)
{
    bool good = file->decoded.image && print_channels(out, format, name, file);
    const char *cause = !file->decoded.image   ? file->decoded.fault
                        : file->findings.cause ? file->findings.cause
                                               : "a value is outside its calibration";
    if (file->warning)
        fprintf(errors, "lwgate: %s: warning: %s\n", name, file->warning);
    if (!good)
        fprintf(errors, "lwgate: %s: %s\n", name, cause);
    if (format == REPORT_ACQUISIFIER && *file->findings.line)
        fprintf(out, "%s %s\n", name, file->findings.line);
    else if (format == REPORT_ACQUISIFIER)
        fprintf(out, "ERROR: %s in %s.\n", cause, name);
    return good;
}

/* Analyses many files on every processor, and prints their reports in the order given. */

struct batch_plan {
    const struct analyser *analyser;
    char *const *paths;
    size_t count;
    enum report_format format;
    const char *overlay_folder; /* which exists; or NULL */
};

/* No more files than this are under way, or wait for an earlier one to be printed. */
enum { WINDOW = 256 };
#define PROGRESS_INTERVAL (100 * MILLISECOND)
#define ERASE_LINE "\r\033[K"

struct output_text {
    char *bytes;
    size_t length;
};

struct item {
    const struct batch_plan *plan;
    const char *path, *overlay_path;
    struct output_text report, errors;
    bool good, done;
};

struct batch {
    const struct batch_plan *plan;
    struct worker *worker;
    struct item items[WINDOW];
    size_t started, printed, failed;
    struct name_index overlay_paths;
    struct arena arena;
    bool shows_progress, shares_terminal, progress_is_shown;
    nanos next_progress;
};

static bool write_overlay(const struct image *image, const char *path, FILE *errors)
{
    size_t length;
    uint8_t *png = image_to_overlay(image, &length);
    bool written = file_write(path, png, length);
    if (!written)
        fprintf(errors, "lwgate: cannot write %s: %s\n", path, strerror(errno));
    free(png);
    return written;
}

static void analyse_item(void *context)
{
    struct item *item = context;
    struct analysed_file file = {0};
    FILE *report = xmemstream(&item->report.bytes, &item->report.length);
    FILE *errors = xmemstream(&item->errors.bytes, &item->errors.length);
    char *name = xstrdup(item->path);
    text_make_printable(name);
    analyser_run(item->plan->analyser, item->path, &file);
    item->good = report_file(report, errors, item->plan->format, name, &file);
    if (item->overlay_path && file.decoded.image)
        item->good &= write_overlay(file.decoded.image, item->overlay_path, errors);
    image_release(file.decoded.image);
    free(name);
    fclose(report);
    fclose(errors);
}

static void on_analysed(void *context)
{
    ((struct item *)context)->done = true;
}

/* Files from different folders may have one name. */
static const char *overlay_path_for(struct batch *batch, const char *path)
{
    const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
    const char *folder = batch->plan->overlay_folder;
    char *wanted = arena_printf(&batch->arena, "%s/%s.overlay.png", folder, name);
    if (!name_index_add(&batch->overlay_paths, wanted, wanted))
        return wanted;
    return arena_printf(&batch->arena, "%s/%s.overlay-%zu.png", folder, name, batch->started + 1);
}

static void start_more(struct batch *batch)
{
    const struct batch_plan *plan = batch->plan;
    for (; batch->started < plan->count && batch->started < batch->printed + WINDOW;
         batch->started++) {
        struct item *item = &batch->items[batch->started % WINDOW];
        *item = (struct item){.plan = plan, .path = plan->paths[batch->started]};
        if (plan->overlay_folder)
            item->overlay_path = overlay_path_for(batch, item->path);
        worker_submit(batch->worker, NULL, analyse_item, on_analysed, item);
    }
}

static void hide_progress(struct batch *batch)
{
    if (batch->progress_is_shown)
        fputs(ERASE_LINE, stderr);
    batch->progress_is_shown = false;
}

static void show_progress(struct batch *batch)
{
    nanos now = clock_now();
    if (!batch->shows_progress || (batch->progress_is_shown && now < batch->next_progress))
        return;
    fprintf(stderr, ERASE_LINE "%zu of %zu pictures, %zu not good", batch->printed,
            batch->plan->count, batch->failed);
    batch->progress_is_shown = true;
    batch->next_progress = now + PROGRESS_INTERVAL;
}

static void print_finished(struct batch *batch)
{
    struct item *item;
    while (batch->printed < batch->started &&
           (item = &batch->items[batch->printed % WINDOW])->done) {
        if (batch->shares_terminal || item->errors.length)
            hide_progress(batch);
        fputs(item->report.bytes, stdout);
        fputs(item->errors.bytes, stderr);
        free(item->report.bytes);
        free(item->errors.bytes);
        batch->failed += !item->good;
        batch->printed++;
    }
}

/* Shows its progress if stderr is a terminal. Returns whether every reading was good, and every
 * overlay written. */
static bool batch_run(const struct batch_plan *plan)
{
    heap_keep_freed();
    struct loop *loop = loop_new();
    struct batch batch = {.plan = plan,
                          .worker = worker_new(loop->base, thread_processors()),
                          .shows_progress = isatty(STDERR_FILENO),
                          .shares_terminal = isatty(STDOUT_FILENO)};
    report_heading(stdout, plan->format);
    start_more(&batch);
    while (batch.printed < batch.started) {
        show_progress(&batch);
        loop_turn(loop);
        print_finished(&batch);
        if (!ferror(stdout))
            start_more(&batch);
    }
    hide_progress(&batch);
    worker_free(batch.worker);
    loop_free(loop);
    name_index_free(&batch.overlay_paths);
    arena_free(&batch.arena);
    return !batch.failed;
}

/* The command. */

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
