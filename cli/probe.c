/* Finds what is plugged into a relay, through the engine's own operations. */
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/command.h"
#include "cli/daemon.h"
#include "gateway/base/text.h"
#include "gateway/engine/operations.h"
#include "gateway/relay/link/census.h"

#define LEAST_SUPPLY_VOLTS 10

struct probe {
    const char *address, *password_file;
    uint32_t bases[KEY_MOST_ITEMS];
    size_t base_count;
    struct census census;
    struct daemon daemon;
    struct caller *caller;
    uint8_t loops[DRIVERS_IN_CRATE][DEVICE_ADDRESSES];
};

static const struct adapter_config command_line = {.label = "probe", .access = ACCESS_CONTROL};

static const char *card_name(const struct probe *probe, size_t card, char name[32])
{
    return text_format(name, 32, probe->census.is_crate ? "card_%X" : "lwdaq",
                       probe->census.bases[card]);
}

static void print_card(const struct probe *probe, size_t card, FILE *out)
{
    char name[32];
    fprintf(out, "[driver %s]\naddress = %s\n", card_name(probe, card, name), probe->address);
    if (probe->census.is_crate)
        fprintf(out, "base = 0x%X\n", probe->census.bases[card]);
    if (probe->password_file && card == 0)
        fprintf(out, "password_file = \"%s\"\n", probe->password_file);
    fprintf(out, "\n[instrument %s_supplies]\ntype = diagnostic\ndriver = %s\nperiod = 10s\n", name,
            name);
}

static struct config *configure(const struct probe *probe, size_t cards)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    for (size_t card = 0; card < cards; card++)
        print_card(probe, card, out);
    fclose(out);
    struct diag diag = {.file = "probe"};
    struct config *config = config_parse(text, length, &catalogue, &diag);
    if (!config)
        usage_error(&command_probe, "%s", diag_first_error(&diag, NULL));
    diag_clear(&diag);
    free(text);
    return config;
}

/* A reading that is not good is still an answer. */
static bool operate(struct probe *probe, struct operation operation)
{
    caller_start(probe->caller, &operation, NULL);
    while (caller_code(probe->caller) == RESULT_PENDING && !probe->daemon.stop_asked)
        loop_turn(probe->daemon.loop);
    return caller_code(probe->caller) == RESULT_DONE ||
           caller_code(probe->caller) == RESULT_NOT_GOOD;
}

static bool scan_card(struct probe *probe, uint16_t card)
{
    if (!operate(probe, (struct operation){.kind = OPERATION_ACQUIRE, .target = card}))
        return false;
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++) {
        if (isatty(STDERR_FILENO))
            fprintf(stderr, "\rProbing card %u of %zu, socket %u of %d", card + 1,
                    probe->census.card_count, socket, SOCKET_COUNT);
        for (unsigned device = socket * 16 + 1; device < (socket + 1) * 16; device++) {
            size_t length;
            if (!operate(probe, (struct operation){.kind = OPERATION_JOB,
                                                   .target = card,
                                                   .device = (uint16_t)device,
                                                   .job = JOB_LOOP}))
                return false;
            probe->loops[card][device] = *caller_result(probe->caller, &length);
        }
    }
    return true;
}

static void print_device(const char *driver, unsigned socket, unsigned branch, uint8_t loop)
{
    /* The round trip takes 50 ns, and 10 ns for each metre. */
    double metres = loop > 2 ? (loop * LOOP_COUNT_NS - 50) / 10.0 : 0;
    if (branch)
        printf("\n; Socket %u, multiplexer branch %u: a device, about %g m of cable\n;[instrument "
               "%s_%u_%u]\n",
               socket, branch, metres, driver, socket, branch);
    else
        printf("\n; Socket %u: a device, about %g m of cable\n;[instrument %s_%u]\n", socket,
               metres, driver, socket);
    printf(";type =\n;driver = %s\n;socket = %u\n", driver, socket);
    if (branch)
        printf(";branch = %u\n", branch);
}

/* A device straight on a socket ignores the branch, and so answers alike on all fifteen. */
static size_t print_socket(const char *driver, unsigned socket, const uint8_t *loops)
{
    size_t answers = 0, alike = 0;
    for (unsigned branch = 1; branch <= BRANCH_COUNT; branch++) {
        answers += loops[branch] < LOOP_NO_DEVICE;
        alike += abs(loops[branch] - loops[1]) <= 1;
    }
    if (answers == BRANCH_COUNT && alike == BRANCH_COUNT) {
        print_device(driver, socket, 0, loops[1]);
        return 1;
    }
    for (unsigned branch = 1; branch <= BRANCH_COUNT; branch++)
        if (loops[branch] < LOOP_NO_DEVICE)
            print_device(driver, socket, branch, loops[branch]);
    return answers;
}

static void report_card(const struct probe *probe, uint16_t card)
{
    const struct engine *engine = probe->daemon.engine;
    const struct instrument_config *supplies = engine_config(engine)->instruments[card];
    struct driver_status driver = engine_driver(engine, card);
    printf("\n; Hardware id %u, hardware version %u, firmware %u\n; Supplies:", driver.hardware_id,
           driver.hardware_version, driver.firmware);
    for (uint32_t i = 0; i < supplies->channel_count; i += 2)
        printf("%s %+.2f V at %.1f mA", i ? "," : "",
               engine_channel(engine, supplies->channels[i].number)->value,
               engine_channel(engine, supplies->channels[i + 1].number)->value);
    putchar('\n');
    if (engine_channel(engine, supplies->channels[0].number)->value < LEAST_SUPPLY_VOLTS)
        puts("; Device power seems to be off, so no device can answer. `power = on` switches it "
             "on.");
    print_card(probe, card, stdout);
    size_t devices = 0;
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        devices += print_socket(supplies->driver->name, socket, &probe->loops[card][socket * 16]);
    if (!devices)
        puts("\n; No device answers on any socket.");
}

static void report(const struct probe *probe)
{
    printf("; The relay at %s has software version %u.\n", probe->address,
           probe->census.relay_version);
    if (probe->census.is_crate)
        printf("; It is a VME interface (id %u) with %zu cards.\n", probe->census.interface_id,
               probe->census.card_count);
    puts("; A device cannot say what it is. To use one, uncomment its section and fill in the "
         "type.");
    for (uint16_t card = 0; card < probe->census.card_count; card++)
        report_card(probe, card);
}

static int scan(struct probe *probe)
{
    struct config *config = configure(probe, probe->census.card_count);
    bool started =
        config && daemon_start(&probe->daemon, config, &(struct engine_options){.serve = false});
    config_release(config);
    if (!started)
        return EXIT_FAILED;
    probe->caller = caller_new(probe->daemon.engine, &command_line, NULL, NULL);
    bool whole = true;
    for (uint16_t card = 0; card < probe->census.card_count && whole; card++)
        whole = scan_card(probe, card);
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
    if (whole)
        report(probe);
    else
        failure("%s: the probe did not finish: %s", probe->address,
                probe->daemon.stop_asked ? "interrupted" : caller_cause(probe->caller));
    caller_free(probe->caller);
    daemon_stop(&probe->daemon);
    return whole ? EXIT_OK : EXIT_FAILED;
}

static int find_cards(struct probe *probe)
{
    struct config *config = configure(probe, 1);
    if (!config)
        return EXIT_USAGE;
    struct loop *loop = loop_new();
    int status = EXIT_OK;
    if (config->relays[0]->simulated)
        status = usage_error(&command_probe,
                             "to probe a simulator, run it with `listen` and give that port");
    else if (!census_take(loop, config->relays[0],
                          &(struct integer_list){probe->bases, probe->base_count}, &probe->census))
        status = failure("%s: %s", probe->address, probe->census.failure);
    else if (!probe->census.card_count)
        status = failure(
            "%s: the relay answers, but no controller does; for a card above 0xF80000, add --base",
            probe->address);
    loop_free(loop);
    config_release(config);
    return status;
}

static int probe(int argc, char **argv)
{
    static const struct option options[] = {{"base", required_argument, NULL, 'b'},
                                            {"password-file", required_argument, NULL, 'p'},
                                            {0}};
    static struct probe probe;
    static char path[PATH_MAX];
    for (int option; (option = next_option(&command_probe, argc, argv, "", options)) != -1;) {
        double base;
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'p')
            probe.password_file = realpath(optarg, path) ? path : optarg;
        else if (parse_number(optarg, BASE_STEP, UINT32_MAX, &base) &&
                 (uint32_t)base % BASE_STEP == 0 && probe.base_count < KEY_MOST_ITEMS)
            probe.bases[probe.base_count++] = (uint32_t)base;
        else
            return usage_error(&command_probe, "--base needs a multiple of 0x80000, not '%s'",
                               optarg);
    }
    if (argc - optind != 1 || !text_is_printable(argv[optind]))
        return usage_error(&command_probe, "give one relay's address");
    probe.address = argv[optind];
    int status = find_cards(&probe);
    return status == EXIT_OK ? scan(&probe) : status;
}

const struct command command_probe = {
    .name = "probe",
    .arguments = "[--password-file FILE] [--base ADDRESS]... HOST[:PORT]",
    .summary = "Find what is plugged into a driver, and print a starter configuration",
    .help = "Wakes each socket and branch, times its cable, and puts it back to sleep. It flashes\n"
            "nothing and switches no power off. Sleep clears the outputs of an A2057 or A2081.\n\n"
            "  --password-file FILE   log in with the first line of FILE\n"
            "  --base ADDRESS         also look for a card here, beyond the 24-bit addresses\n\n"
            "Examples:\n"
            "  lwgate probe 127.0.0.1:9090            while lwgate demo runs\n"
            "  lwgate probe 192.0.2.37 >gateway.conf\n",
    .run = probe,
};
