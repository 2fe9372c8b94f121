#include <signal.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/rehearse.h"
#include "cli/systemd.h"
#include "gateway/base/log.h"
#include "gateway/base/text.h"
#include "gateway/config/rehearsal.h"
#include "gateway/storage/journal.h"
#include "gateway/storage/numbering.h"
#include "gateway/storage/state.h"

#define MAX_RELOAD_WAIT (20 * SECOND)

/* A reload does its work on disks on another thread, while the buses go on being served. Work that
 * takes too long is left behind, and the thread keeps all of this until it ends. */
struct reload {
    const char *path;
    struct numbering *numbering; /* NULL in a rehearsal, which neither reads nor keeps one */
    struct diag diag;
    struct config *config;
    bool working, left_behind, timed_out;
    bool has_numbering; /* which no other reload may then touch */
};

static void read_file(void *context)
{
    struct reload *reload = context;
    reload->config = config_load(&catalogue, &reload->diag);
    /* A state folder that hangs should do so here, where it holds up no later reload. */
    if (reload->config && reload->numbering)
        approval_of(reload->config);
}

static void check_numbers(void *context)
{
    struct reload *reload = context;
    if (reload->numbering)
        numbering_allows(reload->numbering, reload->config, &reload->diag);
}

static void record_numbers(void *context)
{
    struct reload *reload = context;
    if (reload->numbering)
        numbering_adopt(reload->numbering, reload->config, &reload->diag);
}

static void on_work_ended(void *context)
{
    struct reload *reload = context;
    reload->working = false;
    if (!reload->left_behind)
        return;
    if (reload->timed_out)
        log_info("the disk that held up a reload answers again; reload once more");
    diag_clear(&reload->diag);
    config_release(reload->config);
}

/* False if the work found an error, or was left behind. `what` names it in the log. */
static bool do_disk_work(struct daemon *daemon, struct reload *reload, void (*work)(void *),
                         const char *what)
{
    nanos deadline = clock_now() + MAX_RELOAD_WAIT;
    reload->working = true;
    reload->has_numbering = work != read_file;
    loop_offload(daemon->loop, WORK_RELOAD, work, on_work_ended, reload);
    while (reload->working && !daemon->stop_asked && clock_now() < deadline)
        loop_turn_briefly(daemon->loop);
    reload->left_behind = reload->working;
    reload->timed_out = reload->working && !daemon->stop_asked;
    if (reload->timed_out)
        log_error("%s %s did not end within %.0f s; a disk may hang", what, reload->path,
                  to_seconds(MAX_RELOAD_WAIT));
    return !reload->left_behind && !reload->diag.errors;
}

static void describe_errors(const struct diag *diag, char cause[JOURNAL_TEXT_SIZE])
{
    unsigned line;
    const char *text = diag_first_error(diag, &line);
    text_format(cause, JOURNAL_TEXT_SIZE, "%s: %s", diag_origin(diag, line).text, text);
    if (diag->errors > 1)
        text_append(cause, JOURNAL_TEXT_SIZE, " (and %zu more in the log)", diag->errors - 1);
}

/* Writes `cause` if it found errors. */
static bool try_reload(struct daemon *daemon, struct reload *reload, char cause[JOURNAL_TEXT_SIZE])
{
    *reload = (struct reload){reload->path, reload->numbering, .diag.file = reload->path};
    bool taken = do_disk_work(daemon, reload, read_file, "reading the state and the files of") &&
                 do_disk_work(daemon, reload, check_numbers, "checking the numbers of") &&
                 engine_prepare_reload(daemon->engine, reload->config, &reload->diag) &&
                 do_disk_work(daemon, reload, record_numbers, "recording the numbers of");
    if (taken)
        engine_commit_reload(daemon->engine, reload->config, &reload->diag);
    if (reload->left_behind)
        return false;
    if (reload->diag.errors)
        describe_errors(&reload->diag, cause);
    diag_log(&reload->diag);
    if (taken)
        log_info("reloaded %s: map checksum 0x%08X%s", reload->path, reload->config->map_checksum,
                 rehearsal_folder() ? "; every value is simulated" : "");
    if (taken)
        config_drop_entries(reload->config);
    config_release(reload->config);
    return taken;
}

/* NULL if those that were left behind have the numbering, or every thread. */
static struct reload *free_reload(struct reload reloads[MAX_RELOAD_THREADS])
{
    struct reload *found = NULL;
    for (struct reload *each = reloads; each < reloads + MAX_RELOAD_THREADS; each++) {
        if (each->working && each->has_numbering)
            return NULL;
        found = each->working ? found : each;
    }
    return found;
}

static void reload_file(struct daemon *daemon, struct reload reloads[MAX_RELOAD_THREADS])
{
    struct reload *reload = free_reload(reloads);
    char cause[JOURNAL_TEXT_SIZE] = "its files were not read in time; a disk may hang";
    systemd_notify("RELOADING=1");
    if (!reload)
        log_error("an earlier reload still waits for a disk");
    if (reload && try_reload(daemon, reload, cause)) {
        for (size_t i = 0; i < MAX_RELOAD_THREADS; i++)
            reloads[i].timed_out = false; /* there is no need to reload once more */
    } else {
        engine_refuse_reload(daemon->engine, cause);
        log_error("reload refused; the earlier configuration goes on running");
    }
    heap_trim();
    systemd_notify("READY=1");
}

static void serve(struct daemon *daemon, struct reload reloads[MAX_RELOAD_THREADS])
{
    heap_trim();
    daemon_catch_signals(daemon);
    puts("lwgate: ready");
    fflush(stdout);
    systemd_notify("READY=1");
    systemd_start(daemon->loop);
    while (!daemon->stop_asked) {
        if (daemon->reload_asked) {
            daemon->reload_asked = false;
            reload_file(daemon, reloads);
        } else {
            loop_turn(daemon->loop);
        }
    }
    systemd_notify("STOPPING=1");
    systemd_stop();
}

static int run_config(struct config *config, const char *path, struct numbering *numbering,
                      FILE *trace)
{
    struct diag diag = config_diag(config);
    struct daemon daemon;
    struct reload reloads[MAX_RELOAD_THREADS];
    for (size_t i = 0; i < MAX_RELOAD_THREADS; i++)
        reloads[i] = (struct reload){.path = path, .numbering = numbering};
    int status = EXIT_OK;
    if (!numbering)
        status = rehearsal_may_serve(config, &diag) ? EXIT_OK : EXIT_FAILED;
    else if (!numbering_load(numbering, config, &diag))
        status = EXIT_FAILED;
    else if (!numbering_allows(numbering, config, &diag))
        status = EXIT_USAGE;
    bool started =
        status == EXIT_OK &&
        daemon_open(&daemon, config, &(struct engine_options){.serve = true, .trace = trace});
    /* Only now, so that a second gateway that cannot start leaves the first one's files alone. */
    if (started)
        state_remove_drafts(config);
    if (status == EXIT_OK &&
        !(started && (!numbering || numbering_adopt(numbering, config, &diag))))
        status = EXIT_FAILED;
    diag_print(&diag, stderr);
    config_drop_entries(config);
    config_release(config);
    if (status == EXIT_OK)
        serve(&daemon, reloads);
    if (started)
        daemon_stop(&daemon);
    return status;
}

static int run_file(const char *path, FILE *trace)
{
    struct config *config = load_config(path);
    if (!config)
        return EXIT_USAGE;
    heap_trim(); /* what the loader needed only for a while */
    struct numbering *numbering = rehearsal_folder() ? NULL : numbering_new();
    int status = run_config(config, path, numbering, trace);
    if (numbering)
        numbering_free(numbering);
    return status;
}

static int run(int argc, char **argv)
{
    static const struct option options[] = {
        {"trace", no_argument, NULL, 't'}, REHEARSAL_OPTIONS, {0}};
    FILE *trace = NULL;
    struct rehearsal_options rehearsal = {0};
    for (int option; (option = next_option(&command_run, argc, argv, "", options)) != -1;) {
        if (option == 't')
            trace = stderr;
        else if (!rehearsal_take_option(&rehearsal, option))
            return EXIT_USAGE;
    }
    if (argc - optind != 1)
        return usage_error(&command_run, "give one configuration file");
    signal(SIGHUP, SIG_IGN); /* until the loop takes it */
    log_start_writer();
    int status = rehearsal_start(&command_run, &rehearsal);
    if (status == EXIT_OK)
        status = run_file(argv[optind], trace);
    rehearsal_end();
    return status;
}

const struct command command_run = {
    .name = "run",
    .arguments = "[--simulate [--keep DIR]] [--trace] FILE",
    .summary = "Measure and serve, as the configuration says",
    .help = "Prints \"lwgate: ready\" once it listens, even if a driver is down. The log goes to\n"
            "stderr. SIGHUP reloads the file. SIGTERM puts the devices to sleep and ends "
            "it.\n\n" REHEARSAL_HELP "  --trace       also log every request to a relay\n\n"
            "Examples:\n"
            "  lwgate run gateway.conf\n"
            "  lwgate run --simulate gateway.conf\n"
            "  lwgate run --trace gateway.conf 2>trace.txt\n",
    .run = run,
};
