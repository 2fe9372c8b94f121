#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/command.h"
#include "gateway/analysis/image_file.h"
#include "gateway/base/file.h"
#include "gateway/engine/operations.h"
#include "gateway/tools/daemon.h"

/* The instruments of one driver are asked one after another, so that none waits too long. */
struct lane {
    struct session *session;
    struct caller *caller;
    uint16_t driver;
    size_t next;
};

struct session {
    struct daemon daemon;
    const struct instrument_config **chosen;
    size_t count, unfinished;
    const char *image_path;
    struct lane lanes[MAX_DRIVERS];
};

static const struct adapter_config command_line = {.label = "acquire", .access = ACCESS_MEASURE};

static void ask_next(void *context)
{
    struct lane *lane = context;
    struct session *session = lane->session;
    while (lane->next < session->count) {
        const struct instrument_config *instrument = session->chosen[lane->next++];
        struct operation operation = {.kind = OPERATION_ACQUIRE,
                                      .target = (uint16_t)instrument->number};
        if (instrument->place.driver == lane->driver &&
            caller_start(lane->caller, &operation, NULL) == RESULT_PENDING)
            return;
    }
    session->unfinished--;
}

static void measure(struct session *session, uint16_t driver_span)
{
    session->unfinished = driver_span;
    for (uint16_t i = 0; i < driver_span; i++) {
        struct lane *lane = &session->lanes[i];
        *lane = (struct lane){
            session, caller_new(session->daemon.engine, &command_line, ask_next, lane), i, 0};
        ask_next(lane);
    }
    while (session->unfinished && !session->daemon.stop_asked && !session->daemon.reload_asked)
        loop_turn(session->daemon.loop);
    for (uint16_t i = 0; i < driver_span; i++)
        caller_free(session->lanes[i].caller);
}

static bool has_suffix(const char *path, const char *suffix)
{
    return strlen(path) > strlen(suffix) &&
           strcasecmp(path + strlen(path) - strlen(suffix), suffix) == 0;
}

static bool save_image(const struct image *image, const char *path)
{
    if (!image)
        return !failure("no picture was taken, so %s is not written", path);
    size_t length;
    uint8_t *bytes =
        has_suffix(path, ".daq") ? image_to_daq(image, &length) : image_to_png(image, &length);
    bool saved = file_replace(path, bytes, length);
    if (!saved)
        failure("cannot write %s: %s", path, strerror(errno));
    free(bytes);
    return saved;
}

/* Returns whether all went well, the results file included. */
static bool print_cycle(const struct engine *engine, const struct instrument_config *cycle)
{
    bool good = !*engine_instrument(engine, cycle->number).cause;
    for (uint32_t i = 0; i < cycle->cycle->step_count; i++)
        good &= print_instrument(stdout, engine, cycle->cycle->steps[i]);
    return good;
}

static bool report(const struct session *session)
{
    const struct engine *engine = session->daemon.engine;
    bool good = true;
    for (size_t i = 0; i < session->count; i++) {
        const struct instrument_config *instrument = session->chosen[i];
        struct instrument_status status = engine_instrument(engine, instrument->number);
        if (!(instrument->cycle ? print_cycle(engine, instrument)
                                : print_instrument(stdout, engine, instrument)))
            good = !failure("%s: %s", instrument->name, status.cause);
        if (session->image_path && instrument->takes_image &&
            !save_image(status.image, session->image_path))
            good = false;
    }
    return good;
}

static int choose(struct session *session, const struct config *config, int count, char **names)
{
    size_t cameras = 0;
    session->chosen = xcalloc(count ? (size_t)count : config->instrument_span, sizeof(void *));
    for (uint32_t i = 0; i < (count ? (uint32_t)count : config->instrument_span); i++) {
        const struct instrument_config *instrument =
            count ? config_find_instrument(config, names[i]) : config->instruments[i];
        if (count && !instrument)
            return usage_error(&command_acquire, "%s has no [instrument %s]", config->path,
                               names[i]);
        if (instrument && (count || !instrument->cycle)) {
            session->chosen[session->count++] = instrument;
            cameras += instrument->takes_image;
        }
    }
    if (!session->count)
        return usage_error(&command_acquire, "%s has no instrument to measure with", config->path);
    if (session->image_path && cameras != 1)
        return usage_error(&command_acquire,
                           "--image needs exactly one instrument that takes a picture, not %zu",
                           cameras);
    return EXIT_OK;
}

static int acquire(int argc, char **argv)
{
    static const struct option options[] = {
        {"image", required_argument, NULL, 'i'}, {"trace", no_argument, NULL, 't'}, {0}};
    struct session session = {0};
    struct engine_options engine_options = {.serve = false};
    for (int option; (option = next_option(&command_acquire, argc, argv, "", options)) != -1;) {
        if (option == 'i')
            session.image_path = optarg;
        else if (option == 't')
            engine_options.trace = stderr;
        else
            return EXIT_USAGE;
    }
    if (optind == argc)
        return usage_error(&command_acquire, "give a configuration file");
    if (session.image_path && !has_suffix(session.image_path, ".png") &&
        !has_suffix(session.image_path, ".daq"))
        return usage_error(&command_acquire, "the image's name must end in .png or .daq");
    struct config *config = load_config(argv[optind]);
    if (!config)
        return EXIT_USAGE;

    int status = choose(&session, config, argc - optind - 1, argv + optind + 1);
    if (status == EXIT_OK && !daemon_start(&session.daemon, config, &engine_options))
        status = EXIT_FAILED;
    if (status == EXIT_OK) {
        measure(&session, (uint16_t)config->driver_span);
        status = report(&session) ? EXIT_OK : EXIT_FAILED;
        daemon_stop(&session.daemon);
    }
    free(session.chosen);
    config_release(config);
    return status;
}

const struct command command_acquire = {
    .name = "acquire",
    .arguments = "[--image OUT] [--trace] FILE [INSTRUMENT...]",
    .summary = "Measure once, and print the readings",
    .help = "Measures with the instruments named, or with all. Opens no port. Prints one line a\n"
            "channel: name value unit quality. Exits with 1 unless every channel is good. A cycle\n"
            "runs, and writes its results, only if it is named.\n\n"
            "  --image OUT   save the picture as OUT.png, or as the makers' OUT.daq\n"
            "  --trace       log every request to a relay\n\n"
            "Examples:\n"
            "  lwgate acquire gateway.conf\n"
            "  lwgate acquire gateway.conf north_bcam --image north.png\n",
    .run = acquire,
};
