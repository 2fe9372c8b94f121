#include <signal.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/systemd.h"
#include "gateway/base/log.h"
#include "gateway/storage/numbering.h"
#include "gateway/storage/state.h"

/* A file that is being read on the worker thread, while the buses go on being served. */
struct reload {
    struct diag diag;
    const struct numbering *numbering;
    struct config *config;
    bool read;
};

static void read_file(void *context)
{
    struct reload *reload = context;
    reload->config = config_load(&catalogue, &reload->diag);
    if (reload->config)
        numbering_allows(reload->numbering, reload->config, &reload->diag);
}

static void note_read(void *context)
{
    ((struct reload *)context)->read = true;
}

static void reload_file(struct daemon *daemon, const char *path, struct numbering *numbering)
{
    struct reload reload = {.diag.file = path, .numbering = numbering};
    supervisor_tell("RELOADING=1");
    loop_offload(daemon->loop, WORK_RELOAD, read_file, note_read, &reload);
    while (!reload.read)
        loop_turn(daemon->loop);

    bool taken = !reload.diag.errors &&
                 engine_prepare_reload(daemon->engine, reload.config, &reload.diag) &&
                 numbering_adopt(numbering, reload.config, &reload.diag);
    if (taken)
        engine_commit_reload(daemon->engine, reload.config, &reload.diag);
    else
        engine_refuse_reload(daemon->engine, reload.config);
    diag_log(&reload.diag);
    if (taken)
        log_info("reloaded %s: map checksum 0x%08X", path, reload.config->map_checksum);
    else
        log_error("reload refused; the earlier configuration goes on running");
    config_release(reload.config);
    heap_trim();
    supervisor_tell("READY=1");
}

static void serve(struct daemon *daemon, const char *path, struct numbering *numbering)
{
    puts("lwgate: ready");
    fflush(stdout);
    supervisor_tell("READY=1");
    struct watchdog *watchdog = watchdog_start(daemon->loop);
    while (!daemon->stop_asked) {
        if (daemon->reload_asked) {
            daemon->reload_asked = false;
            reload_file(daemon, path, numbering);
        } else {
            loop_turn(daemon->loop);
        }
    }
    supervisor_tell("STOPPING=1");
    watchdog_stop(watchdog);
}

static int run_config(struct config *config, const char *path, struct numbering *numbering,
                      FILE *trace)
{
    struct diag diag = {.file = path};
    struct daemon daemon;
    int status = EXIT_OK;
    if (!numbering_load(numbering, config, &diag))
        status = EXIT_FAILED;
    else if (!numbering_allows(numbering, config, &diag))
        status = EXIT_USAGE;
    bool started =
        status == EXIT_OK &&
        daemon_start(&daemon, config, &(struct engine_options){.serve = true, .trace = trace});
    /* Only now, so that a second gateway that cannot start leaves the first one's files alone. */
    if (started)
        state_remove_drafts(config);
    if (status == EXIT_OK && !(started && numbering_adopt(numbering, config, &diag)))
        status = EXIT_FAILED;
    diag_print(&diag, stderr);
    config_release(config);
    if (status == EXIT_OK)
        serve(&daemon, path, numbering);
    if (started)
        daemon_stop(&daemon);
    return status;
}

static int run(int argc, char **argv)
{
    static const struct option options[] = {{"trace", no_argument, NULL, 't'}, {0}};
    FILE *trace = NULL;
    for (int option; (option = next_option(&command_run, argc, argv, "", options)) != -1;) {
        if (option != 't')
            return EXIT_USAGE;
        trace = stderr;
    }
    if (argc - optind != 1)
        return usage_error(&command_run, "give one configuration file");
    signal(SIGHUP, SIG_IGN); /* until the loop takes it */
    struct config *config = load_config(argv[optind]);
    if (!config)
        return EXIT_USAGE;
    heap_trim(); /* what the loader needed only for a while */
    struct numbering *numbering = numbering_new();
    int status = run_config(config, argv[optind], numbering, trace);
    numbering_free(numbering);
    return status;
}

const struct command command_run = {
    .name = "run",
    .arguments = "[--trace] FILE",
    .summary = "Measure and serve, as the configuration says",
    .help = "Prints \"lwgate: ready\" once it listens, even if a driver is down. The log goes to\n"
            "stderr. SIGHUP reloads the file. SIGTERM puts the devices to sleep and ends it.\n\n"
            "  --trace   also log every request to a relay\n\n"
            "Examples:\n"
            "  lwgate run gateway.conf\n"
            "  lwgate run --trace gateway.conf 2>trace.txt\n",
    .run = run,
};
