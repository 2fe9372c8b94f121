#include "adapters/epics/service.h"

enum {
    PLACES_ASSURED = 2048,
    /* An archiver follows a channel and six of its fields. */
    PLACES_PER_CHANNEL = 16,
    PLACES_BESIDES = 32768,
    FULL_ALLOWANCES = 3, /* that all clients together may hold, beyond what each is assured */
};

bool allowance_take(struct allowance *allowance, size_t places)
{
    struct service *service = allowance->service;
    size_t channels = engine_config(service->engine)->channel_names.count;
    size_t full = PLACES_BESIDES + PLACES_PER_CHANNEL * channels, wanted = allowance->held + places;
    if (wanted > PLACES_ASSURED &&
        (wanted > full || service->held + places > FULL_ALLOWANCES * full)) {
        service->counts.over_allowance++;
        warn_seldom(&service->allowance_log,
                    "%s: %s holds too many names, subscriptions and puts, so more are refused",
                    service->section->label, allowance->peer);
        return false;
    }
    allowance->held += places;
    service->held += places;
    return true;
}

void allowance_give_back(struct allowance *allowance, size_t places)
{
    allowance->held -= places;
    allowance->service->held -= places;
}
