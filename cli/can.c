#include <string.h>

#include "adapters/can/host/host.h"
#include "cli/commands.h"
#include "proto/bytes.h"

static const struct action {
    const char *name;
    int (*run)(struct can_call *call);
    bool takes_words;
    const char *letters; /* of the options that only some actions take */
} actions[] = {
    {"scan", can_scan, false, "v"},   {"get", can_get, true, "n"},  {"read", can_read, true, "nv"},
    {"write", can_write, true, "nv"}, {"job", can_job, true, "no"}, {"dump", can_dump, false, "N"},
};

static const struct option options[] = {
    {"interface", required_argument, NULL, 'i'}, {"socketcand", required_argument, NULL, 's'},
    {"bus", required_argument, NULL, 'b'},       {"config", required_argument, NULL, 'c'},
    {"node", required_argument, NULL, 'n'},      {"via", required_argument, NULL, 'v'},
    {"timeout", required_argument, NULL, 't'},   {"output", required_argument, NULL, 'o'},
    {"count", required_argument, NULL, 'N'},     {0},
};

/* `given` holds each option's text, by its letter. Returns NULL, or what is wrong. */
static const char *take_options(struct can_call *call, const char *const *given)
{
    uint32_t node = 0, via = 0;
    double seconds = 1;
    if (given['i'] && given['s'])
        return "give --interface or --socketcand, not both";
    if (given['n'] && !can_parse_integer(given['n'], 1, HLP_BROADCAST, &node))
        return "--node takes 0x01 to 0x7F";
    if (given['v'] &&
        !can_parse_integer(given['v'], HLP_FIRST_CONTROLLER, HLP_LAST_CONTROLLER, &via))
        return "--via takes 0x20 to 0x3F";
    if (given['N'] && !can_parse_integer(given['N'], 1, UINT32_MAX, &call->count))
        return "--count takes a whole number from 1";
    if (given['t'] && !parse_number(given['t'], 0.01, 3600, &seconds))
        return "--timeout takes 0.01 to 3600 seconds";
    call->output = given['o'];
    call->host = (struct can_host){
        .interface = given['i'],
        .server = given['s'],
        .bus_name = given['b'] ? given['b'] : SOCKETCAND_BUS,
        .target = {.node = (uint8_t)node, .via = (uint8_t)via},
        .timeout = (nanos)(seconds * 1e9),
    };
    return NULL;
}

static int run_action(const struct action *action, int argc, char **argv)
{
    const char *given[128] = {0};
    for (int letter;
         (letter = next_option(&command_can, argc, argv, "i:s:c:n:t:o:", options)) >= 0;) {
        if (letter == '?')
            return EXIT_USAGE;
        given[letter] = optarg;
    }
    for (const struct option *option = options; option->name; option++)
        if (given[option->val] && strchr("nvoN", option->val) &&
            !strchr(action->letters, option->val))
            return usage_error(&command_can, "%s takes no --%s", action->name, option->name);
    struct can_call call = {
        .command = &command_can, .words = argv + optind, .word_count = argc - optind};
    if (call.word_count && !action->takes_words)
        return usage_error(&command_can, "%s does not take '%s'", action->name, call.words[0]);
    const char *problem = take_options(&call, given);
    if (problem)
        return usage_error(&command_can, "%s", problem);

    struct config *config = given['c'] ? load_config(given['c']) : NULL;
    if (given['c'] && !config)
        return EXIT_USAGE;
    call.host.config = config;
    can_host_take_defaults(&call.host);
    int status = action->run(&call);
    config_release(config);
    return status;
}

static int run(int argc, char **argv)
{
    for (size_t i = 0; argc > 1 && i < ARRAY_LEN(actions); i++)
        if (strcmp(argv[1], actions[i].name) == 0)
            return run_action(&actions[i], argc - 1, argv + 1);
    return usage_error(&command_can, "begin with scan, get, read, write, job or dump");
}

const struct command command_can = {
    .name = "can",
    .arguments = "scan|get|read|write|job|dump [OPTION...] [WORD...]",
    .summary = "Act as a host on a CAN bus",
    .help =
        "  scan                  list the nodes; with --via, the boards behind one\n"
        "  get [CHANNEL...]      read channels by number or, with -c, by name, pattern or all;\n"
        "                        exit 1 unless all are good\n"
        "  read BYTE...          send a READ of 1 to 8 hexadecimal bytes, and print the reply\n"
        "  write BYTE...         likewise a WRITE; exit 1 unless its status is 0\n"
        "  job [OPERATION] FIELD=NUMBER...\n"
        "                        run an operation, wait for it, and print its result\n"
        "  dump                  print each frame and what it means\n\n"
        "Options:\n"
        "  -i, --interface NAME        a SocketCAN interface\n"
        "  -s, --socketcand HOST:PORT  a socketcand server (default 127.0.0.1:29536)\n"
        "      --bus NAME              the bus on that server (default can0)\n"
        "  -c, --config FILE           the gateway's file, for names, units, the bus and the node\n"
        "  -n, --node NODE             default 0x40; 0x7F is every node\n"
        "      --via NODE              the driver or tray controller that the node is behind\n"
        "  -t, --timeout SECONDS       for a reply (default 1)\n"
        "  -o, --output FILE           job: write the result's bytes there\n"
        "      --count N               dump: stop after N frames\n\n"
        "Operations: job (the default), acquire, read-register, write-register, read-ram, power,\n"
        "run, outputs, analog, service. Fields, 0 unless given: driver, instrument (either a\n"
        "name, with -c), socket, branch (1), job, register, type, element, command, value (or\n"
        "on, off), delay, address, count, flags, settle.\n\n"
        "Examples:\n"
        "  lwgate can scan -i vcan0\n"
        "  lwgate can get -c gateway.conf 'rtd.*'\n"
        "  lwgate can read --via 0x20 -n 0x13 65 01     time the cable on driver 0, socket 4\n"
        "  lwgate can write 60 00 00                    acquire instrument 0\n"
        "  lwgate can job driver=0 socket=4 job=11 count=10\n"
        "  lwgate can job acquire instrument=1 -o image.raw\n"
        "  lwgate can dump -c gateway.conf\n",
    .run = run,
};
