/* `lwgate probe`: finds what is plugged into a relay, through the engine's own operations, and
 * prints it as a configuration. */
#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/daemon.h"
#include "cli/import/rules.h"
#include "gateway/base/csv.h"
#include "gateway/base/text.h"
#include "gateway/config/config.h"
#include "gateway/config/keys.h"
#include "gateway/engine/engine.h"
#include "gateway/engine/operations.h"
#include "gateway/loader/load.h"
#include "gateway/lwdaq/relay/link/crate_scan.h"

struct probe_result {
    const char *address, *password_file;
    bool as_table;
    struct crate_scan scan;
    uint8_t loops[DRIVERS_IN_CRATE][DEVICE_ADDRESSES];
};

#define MIN_SUPPLY_VOLTS 10

static const char *driver_name(const struct probe_result *result, size_t driver, char name[32])
{
    return text_format(name, 32, result->scan.is_crate ? "card_%X" : "lwdaq",
                       result->scan.bases[driver]);
}

/* The sections of one driver and of the instrument that reads its supplies. */
static void print_driver_sections(const struct probe_result *result, size_t driver, FILE *out)
{
    char name[32];
    fprintf(out, "[driver %s]\n", driver_name(result, driver, name));
    print_key(out, "address", result->address);
    if (result->scan.is_crate)
        fprintf(out, "base = 0x%X\n", result->scan.bases[driver]);
    if (result->password_file && driver == 0)
        print_key(out, "password_file", result->password_file);
    fprintf(out, "\n[instrument %s_supplies]\ntype = diagnostic\ndriver = %s\nperiod = 10s\n", name,
            name);
}

struct found_device {
    const char *driver;
    unsigned socket, branch; /* 0: straight on the socket */
    char name[48], remark[80];
};

static void print_device_section(const struct found_device *device)
{
    printf("\n; Socket %u", device->socket);
    if (device->branch)
        printf(", multiplexer branch %u", device->branch);
    printf(": %s\n;[instrument %s]\n", device->remark, device->name);
    printf(";type =\n;driver = %s\n;socket = %u\n", device->driver, device->socket);
    if (device->branch)
        printf(";branch = %u\n", device->branch);
}

#define TABLE_HEADING "name,type,driver,socket,branch,remarks"

static void print_device_row(const struct found_device *device)
{
    struct csv csv = {.out = stdout};
    csv_text(&csv, device->name);
    csv_text(&csv, "");
    csv_text(&csv, device->driver);
    csv_number(&csv, "%.0f", device->socket);
    csv_number(&csv, "%.0f", device->branch ? (double)device->branch : NAN);
    csv_text(&csv, device->remark);
    csv_end_row(&csv);
}

static void print_device(const struct probe_result *result, struct found_device device,
                         uint8_t loop)
{
    text_format(device.name, sizeof device.name, "%s_%u", device.driver, device.socket);
    if (device.branch)
        text_append(device.name, sizeof device.name, "_%u", device.branch);
    /* The round trip takes 50 ns, and 10 ns for each metre. */
    if (loop)
        text_format(device.remark, sizeof device.remark, "a device, about %g m of cable",
                    loop > 2 ? (loop * LOOP_COUNT_NS - 50) / 10.0 : 0);
    else
        text_format(device.remark, sizeof device.remark,
                    "a loop time of zero, which is normal for an A2053 and a fault in most others");
    (result->as_table ? print_device_row : print_device_section)(&device);
}

/* A device straight on a socket ignores the branch, and so answers alike on all fifteen. */
static size_t print_socket(const struct probe_result *result, size_t driver, unsigned socket)
{
    char name[32];
    struct found_device device = {.driver = driver_name(result, driver, name), .socket = socket};
    const uint8_t *loops = &result->loops[driver][socket * 16];
    size_t answers = 0, alike = 0;
    for (unsigned branch = 1; branch <= BRANCH_COUNT; branch++) {
        answers += loops[branch] < LOOP_NO_DEVICE;
        alike += abs(loops[branch] - loops[1]) <= 1;
    }
    if (answers == BRANCH_COUNT && alike == BRANCH_COUNT) {
        print_device(result, device, loops[1]);
        return 1;
    }
    for (device.branch = 1; device.branch <= BRANCH_COUNT; device.branch++)
        if (loops[device.branch] < LOOP_NO_DEVICE)
            print_device(result, device, loops[device.branch]);
    return answers;
}

/* Returns how many there are. */
static size_t print_devices(const struct probe_result *result, size_t driver)
{
    size_t devices = 0;
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++)
        devices += print_socket(result, driver, socket);
    return devices;
}

static void print_table(const struct probe_result *result)
{
    char name[32];
    csv_heading(&(struct csv){.out = stdout}, TABLE_HEADING);
    for (size_t driver = 0; driver < result->scan.driver_count; driver++)
        if (!print_devices(result, driver))
            fprintf(stderr,
                    "lwgate: no device answers on driver %s; without --csv, the probe shows "
                    "whether it has power\n",
                    driver_name(result, driver, name));
}

static void report_driver(const struct probe_result *result, const struct engine *engine,
                          uint16_t driver)
{
    const struct instrument_config *supplies = engine_config(engine)->instruments[driver];
    struct driver_status status = engine_driver(engine, driver);
    printf("\n; Hardware id %u, hardware version %u, firmware %u\n; Supplies:", status.hardware_id,
           status.hardware_version, status.firmware);
    for (uint32_t i = 0; i < supplies->channel_count; i += 2)
        printf("%s %+.2f V at %.1f mA", i ? "," : "",
               engine_channel(engine, supplies->channels[i].number)->value,
               engine_channel(engine, supplies->channels[i + 1].number)->value);
    putchar('\n');
    if (engine_channel(engine, supplies->channels[0].number)->value < MIN_SUPPLY_VOLTS)
        puts("; Device power seems to be off, so no device can answer. `power = on` switches it "
             "on.");
    print_driver_sections(result, driver, stdout);
    if (!print_devices(result, driver))
        puts("\n; No device answers on any socket.");
}

/* Prints the configuration on stdout. `engine` runs the drivers' sections, and has measured. */
static void print_result(const struct probe_result *result, const struct engine *engine)
{
    printf("; The relay at %s has software version %u.\n", result->address,
           result->scan.relay_version);
    if (result->scan.is_crate)
        printf("; It is a VME interface (id %u) with %zu drivers.\n", result->scan.interface_id,
               result->scan.driver_count);
    puts("; A device cannot say what it is. To use one, uncomment its section and fill in the "
         "type.");
    for (uint16_t driver = 0; driver < result->scan.driver_count; driver++)
        report_driver(result, engine, driver);
}

struct probe {
    uint32_t bases[KEY_MAX_ITEMS]; /* to try besides the 24-bit ones */
    size_t base_count;
    struct probe_result result;
    struct daemon daemon;
    struct caller *caller;
};

static const struct adapter_config command_line = {.label = "probe", .access = ACCESS_CONTROL};

static struct config *configure(const struct probe *probe, size_t count)
{
    char *text;
    size_t length;
    FILE *out = xmemstream(&text, &length);
    for (size_t driver = 0; driver < count; driver++)
        print_driver_sections(&probe->result, driver, out);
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

static bool scan_driver(struct probe *probe, uint16_t driver)
{
    if (!operate(probe, (struct operation){.kind = OPERATION_ACQUIRE, .target = driver}))
        return false;
    for (unsigned socket = 1; socket <= SOCKET_COUNT; socket++) {
        if (isatty(STDERR_FILENO))
            fprintf(stderr, "\rProbing driver %u of %zu, socket %u of %d", driver + 1,
                    probe->result.scan.driver_count, socket, SOCKET_COUNT);
        for (unsigned device = socket * 16 + 1; device < (socket + 1) * 16; device++) {
            size_t length;
            if (!operate(probe, (struct operation){.kind = OPERATION_JOB,
                                                   .target = driver,
                                                   .device = (uint16_t)device,
                                                   .job = JOB_LOOP}))
                return false;
            probe->result.loops[driver][device] = *caller_result(probe->caller, &length);
        }
    }
    return true;
}

static int scan(struct probe *probe)
{
    struct config *config = configure(probe, probe->result.scan.driver_count);
    /* A person has asked for it, and a gateway that runs the driver sets its outputs again. */
    struct engine_options options = {.serve = false, .ignore_rivals = true};
    bool started = config && daemon_start(&probe->daemon, config, &options);
    config_release(config);
    if (!started)
        return EXIT_FAILED;
    probe->caller = caller_new(probe->daemon.engine, &command_line, NULL, NULL);
    bool complete = true;
    for (uint16_t driver = 0; driver < probe->result.scan.driver_count && complete; driver++)
        complete = scan_driver(probe, driver);
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
    if (complete && probe->result.as_table)
        print_table(&probe->result);
    else if (complete)
        print_result(&probe->result, probe->daemon.engine);
    else
        failure("%s: the probe did not finish: %s", probe->result.address,
                probe->daemon.stop_asked ? "interrupted" : caller_cause(probe->caller));
    caller_free(probe->caller);
    daemon_stop(&probe->daemon);
    return complete ? EXIT_OK : EXIT_FAILED;
}

static int find_drivers(struct probe *probe)
{
    struct config *config = configure(probe, 1);
    if (!config)
        return EXIT_USAGE;
    struct loop *loop = loop_new();
    int status = EXIT_OK;
    if (config->relays[0]->simulated)
        status = usage_error(&command_probe,
                             "to probe a simulator, run it with `listen` and give that port");
    else if (!crate_scan_run(loop, config->relays[0],
                             &(struct integer_list){probe->bases, probe->base_count},
                             &probe->result.scan))
        status = failure("%s: %s", probe->result.address, probe->result.scan.failure);
    else if (!probe->result.scan.driver_count)
        status =
            failure("%s: the relay answers, but no driver does; for one above 0xF80000, add --base",
                    probe->result.address);
    loop_free(loop);
    config_release(config);
    return status;
}

static int run_probe(int argc, char **argv)
{
    static const struct option options[] = {{"base", required_argument, NULL, 'b'},
                                            {"password-file", required_argument, NULL, 'p'},
                                            {"csv", no_argument, NULL, 'c'},
                                            {0}};
    struct probe probe = {0};
    char path[PATH_MAX];
    for (int option; (option = next_option(&command_probe, argc, argv, "", options)) != -1;) {
        double base;
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'c')
            probe.result.as_table = true;
        else if (option == 'p')
            probe.result.password_file = realpath(optarg, path) ? path : optarg;
        else if (parse_number(optarg, BASE_STEP, UINT32_MAX, &base) &&
                 (uint32_t)base % BASE_STEP == 0 && probe.base_count < KEY_MAX_ITEMS)
            probe.bases[probe.base_count++] = (uint32_t)base;
        else
            return usage_error(&command_probe, "--base needs a multiple of 0x80000, not '%s'",
                               optarg);
    }
    if (argc - optind != 1 || !text_is_printable(argv[optind]))
        return usage_error(&command_probe, "give one relay's address");
    if (probe.result.password_file && !text_is_printable(probe.result.password_file))
        return usage_error(&command_probe,
                           "a configuration cannot hold the path of that password file; rename it");
    probe.result.address = argv[optind];
    int status = find_drivers(&probe);
    return status == EXIT_OK ? scan(&probe) : status;
}

const struct command command_probe = {
    .name = "probe",
    .arguments = "[--csv] [--password-file FILE] [--base ADDRESS]... HOST[:PORT]",
    .summary = "Find what is plugged into a driver, and print a starter configuration",
    .help = "Wakes each socket and branch, times its cable, and puts it back to sleep. It flashes\n"
            "nothing and switches no power off. Sleep clears the outputs of an A2057 or A2081.\n\n"
            "  --csv                  print the devices as a table for [instruments]\n"
            "  --password-file FILE   log in with the first line of FILE\n"
            "  --base ADDRESS         also look for a driver here, beyond the 24-bit addresses\n\n"
            "Examples:\n"
            "  lwgate probe 127.0.0.1:9090            while lwgate demo runs\n"
            "  lwgate probe 192.0.2.37 >gateway.conf\n"
            "  lwgate probe --csv 192.0.2.37 >instruments.csv\n",
    .run = run_probe,
};
