#include "cli/daemon.h"

#include <event2/event.h>
#include <signal.h>
#include <sys/resource.h>
#include <unistd.h>

#include "adapters/common/command.h"
#include "gateway/base/log.h"
#include "gateway/storage/disk_status.h"
#include "proto/bytes.h"

/* Even after a stop that was held up, a sound disk gets what waits for it. */
#define MIN_TIME_FOR_DISKS SECOND

static void on_signal(evutil_socket_t number, short what, void *context)
{
    struct daemon *daemon = context;
    if (number == SIGHUP) {
        daemon->reload_asked = true;
    } else if (!daemon->stop_asked) {
        daemon->stop_asked = true;
        daemon->stop_deadline = clock_now() + MAX_STOP_TIME;
        engine_expect_stop(daemon->engine, clock_now());
    }
}

/* The usual soft limit, 1024, is less than one full listener and its relays need. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = MAX(limit.rlim_cur, MIN(limit.rlim_max, 65536));
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

bool daemon_open(struct daemon *daemon, struct config *config, const struct engine_options *options)
{
    raise_descriptor_limit();
    *daemon = (struct daemon){.loop = loop_new()};
    struct diag diag = config_diag(config);
    daemon->engine = engine_start(daemon->loop, config, options, &diag);
    diag_print(&diag, stderr);
    if (!daemon->engine)
        daemon_stop(daemon);
    return daemon->engine;
}

void daemon_catch_signals(struct daemon *daemon)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP};
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++) {
        daemon->signals[i] = must(evsignal_new(daemon->loop->base, numbers[i], on_signal, daemon));
        must_watch(daemon->signals[i]);
    }
}

bool daemon_start(struct daemon *daemon, struct config *config,
                  const struct engine_options *options)
{
    if (!daemon_open(daemon, config, options))
        return false;
    daemon_catch_signals(daemon);
    return true;
}

void daemon_stop(struct daemon *daemon)
{
    nanos deadline = daemon->stop_deadline ? daemon->stop_deadline : clock_now() + MAX_STOP_TIME;
    if (daemon->engine)
        engine_stop(daemon->engine);
    daemon->engine = NULL;
    if (!loop_finish_work(daemon->loop, MAX(deadline, clock_now() + MIN_TIME_FOR_DISKS))) {
        /* A thread that hangs in the kernel cannot be ended, except with the whole process. */
        disks_log_unfinished();
        fflush(stdout);
        _exit(EXIT_FAILED);
    }
    log_await_writer(deadline);
    for (size_t i = 0; i < ARRAY_LEN(daemon->signals) && daemon->signals[i]; i++)
        event_free(daemon->signals[i]);
    loop_free(daemon->loop);
}

bool print_source(FILE *out, const struct engine *engine, const struct source_config *source)
{
    bool good = true;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = engine_channel(engine, source->channels[i].number);
        enum quality quality = status_quality(channel->status);
        print_reading(out, channel->config->name, channel->value, channel->config->unit,
                      quality_name(quality));
        good &= quality == QUALITY_GOOD || !channel_is_in_service(channel);
    }
    return good;
}
