#include "adapters/shm/recorder/record.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <string.h>

#include "adapters/shm/recorder/recorder.h"

static volatile sig_atomic_t stopping;

static void on_signal(int number)
{
    stopping = 1;
}

static int explain_open(const struct command *command, const char *segment)
{
    switch (errno) {
    case ENOENT:
    case ESRCH:
        return failure("no gateway serves the segment %s; start one with an [shm] section, or "
                       "name its segment with --shm",
                       segment);
    case EINVAL:
        return usage_error(command, "'%s' cannot name a segment; write one such as /lwgate",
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
    struct record_file *file = record_file_open(&request->plan, recorder_header(recorder));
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

int record(const struct command *command, const struct record_request *request)
{

    struct daqnet *handle = daqnet_open(request->segment);
    if (!handle)
        return explain_open(command, request->segment);
    struct recorder *recorder = recorder_new(handle, request->globs, request->style);
    int status = recorder ? record_until_stopped(recorder, request) : EXIT_FAILED;
    if (recorder)
        recorder_free(recorder);
    daqnet_close(handle);
    return status;
}
