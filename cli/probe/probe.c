#include "cli/probe/probe.h"

#include <stdlib.h>
#include <unistd.h>

#include "cli/daemon.h"
#include "cli/probe/survey.h"
#include "gateway/engine/operations.h"
#include "gateway/loader/load.h"

struct probe {
    const struct probe_request *request;
    struct survey survey;
    struct daemon daemon;
    struct caller *caller;
};

static const struct adapter_config command_line = {.label = "probe", .access = ACCESS_CONTROL};

static struct config *configure(const struct probe *probe, size_t count)
{
    char *text;
    size_t length;
    FILE *out = must(open_memstream(&text, &length));
    for (size_t driver = 0; driver < count; driver++)
        survey_print_driver(&probe->survey, driver, out);
    fclose(out);
    struct diag diag = {.file = "probe"};
    struct config *config = config_parse(text, length, probe->request->catalogue, &diag);
    if (!config)
        usage_error(probe->request->command, "%s", diag_first_error(&diag, NULL));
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
                    probe->survey.census.driver_count, socket, SOCKET_COUNT);
        for (unsigned device = socket * 16 + 1; device < (socket + 1) * 16; device++) {
            size_t length;
            if (!operate(probe, (struct operation){.kind = OPERATION_JOB,
                                                   .target = driver,
                                                   .device = (uint16_t)device,
                                                   .job = JOB_LOOP}))
                return false;
            probe->survey.loops[driver][device] = *caller_result(probe->caller, &length);
        }
    }
    return true;
}

static int scan(struct probe *probe)
{
    struct config *config = configure(probe, probe->survey.census.driver_count);
    /* A person has asked for it, and a gateway that runs the driver sets its outputs again. */
    struct engine_options options = {.serve = false, .ignore_rivals = true};
    bool started = config && daemon_start(&probe->daemon, config, &options);
    config_release(config);
    if (!started)
        return EXIT_FAILED;
    probe->caller = caller_new(probe->daemon.engine, &command_line, NULL, NULL);
    bool whole = true;
    for (uint16_t driver = 0; driver < probe->survey.census.driver_count && whole; driver++)
        whole = scan_driver(probe, driver);
    if (isatty(STDERR_FILENO))
        fputs("\r\033[K", stderr);
    if (whole)
        survey_print(&probe->survey, probe->daemon.engine);
    else
        failure("%s: the probe did not finish: %s", probe->survey.address,
                probe->daemon.stop_asked ? "interrupted" : caller_cause(probe->caller));
    caller_free(probe->caller);
    daemon_stop(&probe->daemon);
    return whole ? EXIT_OK : EXIT_FAILED;
}

static int find_drivers(struct probe *probe)
{
    struct config *config = configure(probe, 1);
    if (!config)
        return EXIT_USAGE;
    struct loop *loop = loop_new();
    int status = EXIT_OK;
    if (config->relays[0]->simulated)
        status = usage_error(probe->request->command,
                             "to probe a simulator, run it with `listen` and give that port");
    else if (!census_take(loop, config->relays[0],
                          &(struct integer_list){probe->request->bases, probe->request->base_count},
                          &probe->survey.census))
        status = failure("%s: %s", probe->survey.address, probe->survey.census.failure);
    else if (!probe->survey.census.driver_count)
        status =
            failure("%s: the relay answers, but no driver does; for one above 0xF80000, add --base",
                    probe->survey.address);
    loop_free(loop);
    config_release(config);
    return status;
}

int probe(const struct probe_request *request)
{
    struct probe probe = {
        .request = request,
        .survey = {.address = request->address, .password_file = request->password_file}};
    int status = find_drivers(&probe);
    return status == EXIT_OK ? scan(&probe) : status;
}
