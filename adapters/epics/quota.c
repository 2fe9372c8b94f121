/* Limits the memory that clients can make the gateway hold. */
#include "adapters/epics/server.h"

enum {
    GUARANTEED_UNITS = 2048,
    /* An archiver follows a channel and six of its fields. */
    UNITS_PER_CHANNEL = 16,
    BASE_UNITS = 32768,
    FULL_QUOTAS = 3, /* that all clients together may hold, beyond their guaranteed shares */
};

bool quota_take(struct client_quota *quota, size_t units)
{
    struct epics_server *server = quota->server;
    size_t channels = engine_config(server->engine)->channel_names.count;
    size_t full = BASE_UNITS + UNITS_PER_CHANNEL * channels, wanted = quota->held + units;
    if (wanted > GUARANTEED_UNITS && (wanted > full || server->held + units > FULL_QUOTAS * full)) {
        server->counts.over_quota++;
        log_warning_throttled(
            &server->quota_log,
            "%s: %s holds too many names, subscriptions and puts, so more are refused",
            server->section->label, quota->peer);
        return false;
    }
    quota->held += units;
    server->held += units;
    return true;
}

void quota_release(struct client_quota *quota, size_t units)
{
    quota->held -= units;
    quota->server->held -= units;
}
