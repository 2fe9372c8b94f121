#include "gateway/engine/observers.h"

#include <assert.h>
#include <string.h>

#define NOTIFY(observers, callback, ...)                                \
    do {                                                                \
        struct observer *observer_;                                     \
        TAILQ_FOREACH (observer_, &(observers)->list, entry)            \
            if (observer_->callback)                                    \
                observer_->callback(observer_->context, ##__VA_ARGS__); \
    } while (0)

void notify_driver_changed(struct observers *observers, uint32_t driver)
{
    if (observers->reloading)
        observers->changed_drivers[driver] = true;
    else
        NOTIFY(observers, driver_changed, driver);
}

void notify_request_changed(struct observers *observers, uint32_t number)
{
    if (observers->reloading)
        observers->changed_requests[number] = true;
    else
        NOTIFY(observers, request_changed, number);
}

/* Only an operation causes this, and only a measurement the next. Neither runs during a reload. */
void notify_running_changed(struct observers *observers)
{
    assert(!observers->reloading);
    NOTIFY(observers, running_changed);
}

void notify_block_measured(struct observers *observers, const struct instrument_config *instrument,
                           const struct fast_block *block)
{
    assert(!observers->reloading);
    NOTIFY(observers, block_measured, instrument, block);
}

void observers_begin_reload(struct observers *observers, struct channel_table *channels)
{
    channels_hold_feeds(channels);
    NOTIFY(observers, reconfiguring);
    observers->reloading = true;
}

void observers_end_reload(struct observers *observers, struct channel_table *channels,
                          const struct config *config)
{
    NOTIFY(observers, reconfigured);
    observers->reloading = false;
    channels_release_feeds(channels);
    for (uint32_t number = 0; number < config->driver_span; number++)
        if (observers->changed_drivers[number])
            notify_driver_changed(observers, number);
    for (uint32_t number = 0; number < config->instrument_span; number++)
        if (observers->changed_requests[number])
            notify_request_changed(observers, number);
    memset(observers->changed_drivers, false, sizeof observers->changed_drivers);
    memset(observers->changed_requests, false, sizeof observers->changed_requests);
}
