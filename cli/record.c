#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <string.h>

#include "adapters/shm/lib/system.h"
#include "adapters/shm/recorder.h"
#include "cli/commands.h"
#include "gateway/base/clock.h"
#include "gateway/base/csv.h"
#include "proto/bytes.h"

struct record_request {
    const char *segment;
    struct record_file_options output;
    enum csv_style style;
    bool of_rehearsal;
    nanos duration; /* 0: until a signal */
    char **globs;   /* ends with NULL */
};

static volatile sig_atomic_t stopping;

static void on_signal(int number)
{
    stopping = 1;
}

static int explain_open(const char *segment)
{
    switch (errno) {
    case ENOENT:
    case ESRCH:
        return failure("no gateway serves the segment %s; start one with an [shm] section, or "
                       "name its segment with --shm",
                       segment);
    case EINVAL:
        return usage_error(&command_record, "'%s' cannot name a segment; write one such as /lwgate",
                           segment);
    case EPROTO:
        return failure("the segment %s is damaged or of another version; use the gateway's own "
                       "lwgate program",
                       segment);
    default:
        return failure(
            "cannot read the segment %s: %s; see `mode` and `group` in its [shm] section", segment,
            strerror(errno));
    }
}

static int record_until_stopped(struct recorder *recorder, const struct record_request *request)
{
    struct record_file *file = record_file_open(&request->output, recorder_header(recorder));
    if (!file)
        return EXIT_FAILED;
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = (int)SA_RESETHAND};
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    nanos end = request->duration ? clock_now() + request->duration : NEVER;
    bool ok = recorder_step(recorder, file);
    while (ok && !stopping && clock_now() < end)
        ok = recorder_step(recorder, file);
    ok = record_file_close(file) && ok;
    struct recorder_totals totals = recorder_totals(recorder);
    fprintf(stderr,
            "lwgate: took %" PRIu64 " readings and %" PRIu64 " blocks; %" PRIu64
            " blocks were not measured; missed %" PRIu64 " blocks and %" PRIu64 " readings\n",
            totals.readings, totals.blocks, totals.invalid_blocks, totals.missed_blocks,
            totals.missed_readings);
    return ok ? EXIT_OK : EXIT_FAILED;
}

static int record(const struct record_request *request)
{
    struct daqnet *handle = daqnet_open(request->segment);
    if (!handle)
        return explain_open(request->segment);
    struct recorder *recorder =
        recorder_new(handle, request->globs, request->style, request->of_rehearsal);
    int status = recorder ? record_until_stopped(recorder, request) : EXIT_FAILED;
    if (recorder)
        recorder_free(recorder);
    daqnet_close(handle);
    return status;
}

enum { MIN_FILE = 1000, FILES_IN_LIMIT = 8 };

static bool parse_size(const char *option, const char *text, uint64_t *bytes)
{
    double value;
    if (scan_size(text, &value) && value >= MIN_FILE && value <= 1e18) {
        *bytes = (uint64_t)value;
        return true;
    }
    usage_error(&command_record,
                "%s: '%s' is not a size of 1k or more; write one such as 500k, 100M or 2G", option,
                text);
    return false;
}

static bool take_option(struct record_request *request, int option)
{
    double seconds;
    switch (option) {
    case 's':
        request->segment = optarg;
        return true;
    case 'o':
        request->output.path = optarg;
        return true;
    case 'd':
        request->style = CSV_DECIMAL_COMMA;
        return true;
    case 'S':
        request->of_rehearsal = true;
        return true;
    case 'r':
        return parse_size("--rotate", optarg, &request->output.rotate);
    case 'l':
        return parse_size("--limit", optarg, &request->output.limit);
    case 't':
        if (!parse_number(optarg, 0.001, 1e9, &seconds)) {
            usage_error(&command_record, "--seconds: '%s' is not a positive number", optarg);
            return false;
        }
        request->duration = (nanos)(seconds * 1e9);
        return true;
    default:
        return false;
    }
}

static int parse_request(int argc, char **argv, struct record_request *request)
{
    static const struct option options[] = {
        {"shm", required_argument, NULL, 's'},     {"output", required_argument, NULL, 'o'},
        {"rotate", required_argument, NULL, 'r'},  {"limit", required_argument, NULL, 'l'},
        {"seconds", required_argument, NULL, 't'}, {"decimal-comma", no_argument, NULL, 'd'},
        {"simulate", no_argument, NULL, 'S'},      {0},
    };
    for (int option; (option = next_option(&command_record, argc, argv, "o:", options)) != -1;)
        if (!take_option(request, option))
            return EXIT_USAGE;
    request->globs = argv + optind;
    request->segment = daqnet_segment_name(request->segment);
    struct record_file_options *output = &request->output;
    if (!output->path)
        return usage_error(&command_record, "no file to write; give -o FILE, or -o - for stdout");
    if (output->limit && !output->rotate)
        output->rotate = MAX(output->limit / FILES_IN_LIMIT, MIN_FILE);
    if (output->limit && output->limit < 2 * output->rotate)
        return usage_error(&command_record,
                           "--limit must hold two files; raise it, or lower --rotate");
    return EXIT_OK;
}

static int run_record(int argc, char **argv)
{
    struct record_request request = {0};
    int status = parse_request(argc, argv, &request);
    return status == EXIT_OK ? record(&request) : status;
}

const struct command command_record = {
    .name = "record",
    .arguments = "[--shm NAME] -o FILE [--rotate SIZE] [--limit SIZE] [--seconds N] "
                 "[--decimal-comma] [--simulate] [GLOB...]",
    .summary = "Write a running gateway's shared-memory data to a CSV file",
    .help =
        "Records the slow and fast channels that match a GLOB, or all, one row for each reading\n"
        "or sample, until it is stopped. It outlasts the gateway's restarts, and continues an\n"
        "earlier recording in FILE.\n\n"
        "  --shm NAME      the segment; otherwise $LWGATE_SHM, or /lwgate\n"
        "  -o FILE         where to write; - is stdout\n"
        "  --rotate SIZE   at this size, such as 100M, rename data.csv to data.part000001.csv\n"
        "  --limit SIZE    remove the oldest parts to stay within this; rotates at an eighth\n"
        "  --seconds N     stop after this time\n"
        "  --decimal-comma semicolons and decimal commas, as German spreadsheets want\n"
        "  --simulate      record a rehearsal; without this, only a real gateway\n\n"
        "Examples:\n"
        "  lwgate record -o - --seconds 5 'rtd.*'\n"
        "  lwgate record -o data.csv --limit 2G\n"
        "  python3 -c 'import pandas; print(pandas.read_csv(\"data.csv\"))'\n",
    .run = run_record,
};
