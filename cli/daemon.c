#include "cli/daemon.h"

#include <event2/event.h>
#include <signal.h>
#include <sys/resource.h>

#include "adapters/common/command.h"
#include "proto/bytes.h"

static void on_signal(evutil_socket_t number, short what, void *context)
{
    struct daemon *daemon = context;
    *(number == SIGHUP ? &daemon->reload_asked : &daemon->stop_asked) = true;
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

bool daemon_start(struct daemon *daemon, struct config *config,
                  const struct engine_options *options)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP};
    raise_descriptor_limit();
    *daemon = (struct daemon){.loop = loop_new()};
    for (size_t i = 0; i < ARRAY_LEN(numbers); i++) {
        daemon->signals[i] = must(evsignal_new(daemon->loop->base, numbers[i], on_signal, daemon));
        event_add(daemon->signals[i], NULL);
    }
    struct diag diag = {.file = config->path};
    daemon->engine = engine_start(daemon->loop, config, options, &diag);
    diag_print(&diag, stderr);
    if (!daemon->engine)
        daemon_stop(daemon);
    return daemon->engine;
}

void daemon_stop(struct daemon *daemon)
{
    if (daemon->engine)
        engine_stop(daemon->engine);
    for (size_t i = 0; i < ARRAY_LEN(daemon->signals); i++)
        event_free(daemon->signals[i]);
    loop_free(daemon->loop);
    daemon->engine = NULL;
}

bool print_source(FILE *out, const struct engine *engine, const struct source_config *source)
{
    bool good = true;
    for (uint32_t i = 0; i < source->channel_count; i++) {
        const struct channel *channel = engine_channel(engine, source->channels[i].number);
        enum quality quality = status_quality(channel->status);
        print_reading(out, channel->config->name, channel->value, channel->config->unit,
                      quality_name(quality));
        good &= quality == QUALITY_GOOD;
    }
    return good;
}
