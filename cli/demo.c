#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "gateway/base/log.h"

#define REFRESH SECOND
#define FIRST_VIEW (900 * MILLISECOND)

/* examples/demo.conf, so that the installed program needs no file. */
__asm__(".section .rodata\n"
        "demo_text: .incbin \"examples/demo.conf\"\n"
        ".byte 0\n"
        ".previous");
extern const char demo_text[] __attribute__((visibility("hidden")));

struct view {
    struct daemon *daemon;
    struct timer *timer;
    nanos ends;
    bool on_terminal;
    int lines; /* that the last view took on a terminal */
};

static void print_examples(const struct config *config)
{
    const struct channel_config *channel = config_find_channel(config, "rtd.2");
    for (uint32_t i = 0; !channel; i++)
        channel = config->channels[i];
    printf("The gateway is running. In another terminal, read %s over:\n", channel->name);
    for (size_t i = 0; i < config->adapter_count; i++) {
        const struct adapter_config *adapter = config->adapters[i];
        if (!adapter->kind->print_example)
            continue;
        printf("\n%s\n", adapter->label);
        adapter->kind->print_example(adapter, channel, stdout);
    }
    if (config->relays[0]->listen.length)
        printf("\nLWDAQ clients reach the simulated driver at %s.", config->relays[0]->listen.text);
    puts("\nCtrl-C ends the demo.\n");
}

static void show(void *context)
{
    struct view *view = context;
    const struct engine *engine = view->daemon->engine;
    const struct config *config = engine_config(engine);
    if (view->on_terminal && view->lines)
        printf("\033[%dA\033[J", view->lines);
    for (uint32_t i = 0; i < config->source_count; i++)
        print_source(stdout, engine, config->sources[i]);
    putchar('\n');
    view->lines = (int)config->channel_names.count + 1;
    nanos now = clock_now();
    view->daemon->stop_asked |= fflush(stdout) != 0 || now >= view->ends;
    timer_at(view->timer, now + REFRESH < view->ends - REFRESH / 2 ? now + REFRESH : view->ends);
}

static int run_demo(struct config *config, double seconds)
{
    struct daemon daemon;
    bool simulated = config->channel_span > 0;
    for (size_t i = 0; i < config->relay_count; i++)
        simulated &= config->relays[i]->simulated;
    if (!simulated)
        return usage_error(
            &command_demo,
            "a demo needs an instrument, and only simulated drivers; use lwgate run");
    if (!daemon_start(&daemon, config, &(struct engine_options){.serve = true}))
        return failure("the demo cannot start; is another one running?");
    struct view view = {.daemon = &daemon, .on_terminal = isatty(STDOUT_FILENO)};
    view.ends = seconds > 0 ? clock_now() + (nanos)(seconds * 1e9) : NEVER;
    view.timer = timer_new(daemon.loop, show, &view);
    timer_after(view.timer, FIRST_VIEW);
    if (view.on_terminal)
        log_set_threshold(LEVEL_ERROR); /* a line would break the table; the page has them all */
    print_examples(config);
    puts("lwgate: ready\n");
    fflush(stdout);
    while (!daemon.stop_asked && !daemon.reload_asked)
        loop_turn(daemon.loop);
    timer_free(view.timer);
    daemon_stop(&daemon);
    return EXIT_OK;
}

static int demo(int argc, char **argv)
{
    static const struct option options[] = {
        {"seconds", required_argument, NULL, 's'}, {"config", no_argument, NULL, 'c'}, {0}};
    double seconds = 0;
    for (int option; (option = next_option(&command_demo, argc, argv, "", options)) != -1;) {
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'c')
            return fputs(demo_text, stdout) < 0 ? EXIT_FAILED : EXIT_OK;
        if (!parse_number(optarg, 0.001, 1e9, &seconds))
            return usage_error(&command_demo, "--seconds needs a number above 0, not '%s'", optarg);
    }
    if (argc - optind > 1)
        return usage_error(&command_demo, "give at most one configuration file");
    struct diag diag = {.file = optind < argc ? argv[optind] : "demo.conf"};
    struct config *config = optind < argc
                                ? config_load(&catalogue, &diag)
                                : config_parse(demo_text, strlen(demo_text), &catalogue, &diag);
    diag_print(&diag, stderr);
    int status = config ? run_demo(config, seconds) : EXIT_USAGE;
    config_release(config);
    return status;
}

const struct command command_demo = {
    .name = "demo",
    .arguments = "[--seconds N] [--config] [FILE]",
    .summary = "Run a simulated installation, and show its readings",
    .help = "Needs no root, hardware or kernel CAN. It listens on this machine only, and prints\n"
            "commands that read a channel over each bus.\n\n"
            "  --seconds N   end after N seconds\n"
            "  --config      print its configuration instead, to start your own from\n"
            "  FILE          show this simulated installation, such as one with other ports\n\n"
            "Examples:\n"
            "  lwgate demo\n"
            "  lwgate demo --config >gateway.conf\n",
    .run = demo,
};
