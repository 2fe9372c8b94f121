#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/rehearse.h"
#include "gateway/analysis/image_file.h"
#include "gateway/base/file.h"
#include "gateway/config/rehearsal.h"
#include "gateway/engine/operations.h"

/* The instruments of one driver are asked one after another, so that none waits too long. */
struct driver_queue {
    struct session *session;
    struct caller *caller;
    uint16_t driver;
    size_t next;
};

struct session {
    struct daemon daemon;
    const struct source_config **chosen;
    bool *wanted; /* by the index of a source: the formulas to print, and what they need */
    size_t count, unfinished;
    bool by_name; /* otherwise it takes all, and those out of service are no failure */
    const char *image_path;
    struct driver_queue queues[MAX_DRIVERS];
};

static const struct adapter_config command_line = {.label = "acquire", .access = ACCESS_MEASURE};

static void ask_next(void *context)
{
    struct driver_queue *queue = context;
    struct session *session = queue->session;
    while (queue->next < session->count) {
        const struct source_config *instrument = session->chosen[queue->next++];
        struct operation operation = {.kind = OPERATION_ACQUIRE,
                                      .target = (uint16_t)instrument->number};
        if ((instrument->driver ? instrument->driver->number : 0) == queue->driver &&
            caller_start(queue->caller, &operation, NULL) == RESULT_PENDING)
            return;
    }
    session->unfinished--;
}

static void measure(struct session *session, uint16_t driver_span)
{
    session->unfinished = driver_span;
    for (uint16_t i = 0; i < driver_span; i++) {
        struct driver_queue *queue = &session->queues[i];
        *queue = (struct driver_queue){
            session, caller_new(session->daemon.engine, &command_line, ask_next, queue), i, 0};
        ask_next(queue);
    }
    while (session->unfinished && !session->daemon.stop_asked && !session->daemon.reload_asked)
        loop_turn(session->daemon.loop);
    for (uint16_t i = 0; i < driver_span; i++)
        caller_free(session->queues[i].caller);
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

/* Returns whether all went well, which for a cycle includes its results file. */
static bool print_with_steps(const struct engine *engine, const struct source_config *source)
{
    bool good = !source->step_count || !*engine_source(engine, source).cause;
    for (uint32_t i = 0; i < source->step_count; i++)
        good &= print_source(stdout, engine, source->steps[i]);
    return print_source(stdout, engine, source) && good;
}

static bool takes_image(const struct source_config *source)
{
    return source->instrument && source->instrument->takes_image;
}

static bool print_unnumbered(const struct session *session)
{
    const struct engine *engine = session->daemon.engine;
    const struct config *config = engine_config(engine);
    bool good = true;
    for (uint32_t i = 0; i < config->source_count; i++) {
        const struct source_config *source = config->sources[i];
        if (session->wanted[i] && source->number == NO_NUMBER &&
            !print_source(stdout, engine, source))
            good = !failure("%s: %s", source->name, engine_source(engine, source).cause);
    }
    return good;
}

static bool report(const struct session *session)
{
    const struct engine *engine = session->daemon.engine;
    bool good = true;
    for (size_t i = 0; i < session->count; i++) {
        const struct source_config *instrument = session->chosen[i];
        struct source_status status = engine_source(engine, instrument);
        if (!print_with_steps(engine, instrument))
            good = !failure("%s: %s", instrument->name, status.cause);
        else if (session->by_name && !engine_has_in_service(engine, instrument))
            good = !failure("%s: %s", instrument->name,
                            *status.cause ? status.cause : "out of service");
        if (session->image_path && takes_image(instrument) &&
            !save_image(status.image, session->image_path))
            good = false;
    }
    return print_unnumbered(session) && good;
}

static void choose_all(struct session *session, const struct config *config)
{
    for (uint32_t number = 0; number < config->instrument_span; number++)
        if (config->numbered[number] && !config->numbered[number]->step_count)
            session->chosen[session->count++] = config->numbered[number];
    for (uint32_t i = 0; i < config->source_count; i++)
        session->wanted[i] = !config->sources[i]->step_count;
}

/* What is measured already, by itself or in a cycle, is not measured again for a formula. */
static void mark_as_measured(bool *wanted, const struct source_config *chosen)
{
    wanted[chosen->index] = false;
    for (uint32_t i = 0; i < chosen->step_count; i++)
        wanted[chosen->steps[i]->index] = false;
}

/* Returns the first name that is not known, or NULL. */
static const char *choose_named(struct session *session, const struct config *config, char **names)
{
    for (; *names; names++) {
        const struct source_config *instrument = config_find_source(config, *names);
        const struct channel_config *channel = config_find_channel(config, *names);
        if (instrument)
            session->chosen[session->count++] = instrument;
        else if (channel && channel->source->number == NO_NUMBER)
            session->wanted[channel->source->index] = true;
        else
            return *names;
    }
    config_want_inputs(config, session->wanted);
    for (size_t i = 0; i < session->count; i++)
        mark_as_measured(session->wanted, session->chosen[i]);
    for (uint32_t i = 0; i < config->source_count; i++)
        if (session->wanted[i] && config->sources[i]->number != NO_NUMBER)
            session->chosen[session->count++] = config->sources[i];
    return NULL;
}

static int choose(struct session *session, const struct config *config, int count, char **names)
{
    session->chosen = xcalloc((size_t)count + config->instrument_span, sizeof(void *));
    session->wanted = xcalloc(config->source_count, sizeof *session->wanted);
    session->by_name = count > 0;
    if (!count)
        choose_all(session, config);
    const char *unknown = choose_named(session, config, names);
    if (unknown)
        return usage_error(&command_acquire, "%s has no [instrument %s]", config->path, unknown);
    size_t cameras = 0;
    for (size_t i = 0; i < session->count; i++)
        cameras += takes_image(session->chosen[i]);
    if (!session->count)
        return usage_error(&command_acquire, "%s has no instrument to measure with", config->path);
    if (session->image_path && cameras != 1)
        return usage_error(&command_acquire,
                           "--image needs exactly one instrument that takes a picture, not %zu",
                           cameras);
    return EXIT_OK;
}

/* `arguments` are the file and the names. */
static int acquire_from(struct session *session, int count, char **arguments,
                        const struct engine_options *options)
{
    struct config *config = load_config(*arguments);
    if (!config)
        return EXIT_USAGE;

    int status = choose(session, config, count - 1, arguments + 1);
    if (status == EXIT_OK && !daemon_start(&session->daemon, config, options))
        status = EXIT_FAILED;
    if (status == EXIT_OK) {
        measure(session, (uint16_t)config->driver_span);
        status = report(session) ? EXIT_OK : EXIT_FAILED;
        daemon_stop(&session->daemon);
    }
    free(session->chosen);
    free(session->wanted);
    config_release(config);
    return status;
}

static int acquire(int argc, char **argv)
{
    static const struct option options[] = {{"image", required_argument, NULL, 'i'},
                                            {"trace", no_argument, NULL, 't'},
                                            REHEARSAL_OPTIONS,
                                            {0}};
    struct rehearsal_options rehearsal = {0};
    struct session session = {0};
    struct engine_options engine_options = {.serve = false};
    for (int option; (option = next_option(&command_acquire, argc, argv, "", options)) != -1;) {
        if (option == 'i')
            session.image_path = optarg;
        else if (option == 't')
            engine_options.trace = stderr;
        else if (!rehearsal_take_option(&rehearsal, option))
            return EXIT_USAGE;
    }
    if (optind == argc)
        return usage_error(&command_acquire, "give a configuration file");
    if (session.image_path && !has_suffix(session.image_path, ".png") &&
        !has_suffix(session.image_path, ".daq"))
        return usage_error(&command_acquire, "the image's name must end in .png or .daq");
    int status = rehearsal_start(&command_acquire, &rehearsal);
    if (status == EXIT_OK)
        status = acquire_from(&session, argc - optind, argv + optind, &engine_options);
    rehearsal_end();
    return status;
}

const struct command command_acquire = {
    .name = "acquire",
    .arguments = "[--simulate [--keep DIR]] [--image OUT] [--trace] FILE [NAME...]",
    .summary = "Measure once, and print the readings",
    .help = "Measures with the instruments named, or with all. Opens no port. Prints one line a\n"
            "channel: name value unit quality. Exits with 1 unless every channel is good. A cycle\n"
            "runs, and writes its results, only if it is named. For a computed channel that is\n"
            "named, its inputs are measured.\n\n" REHEARSAL_HELP
            "  --image OUT   save the picture as OUT.png, or as the makers' OUT.daq\n"
            "  --trace       log every request to a relay\n\n"
            "Examples:\n"
            "  lwgate acquire gateway.conf\n"
            "  lwgate acquire --simulate gateway.conf\n"
            "  lwgate acquire gateway.conf north_bcam --image north.png\n",
    .run = acquire,
};
