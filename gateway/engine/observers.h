/* The adapters that are told of events. During a reload the events wait, so that no adapter hears
 * of a number of the new configuration while it still has the tables of the old. */
#pragma once

#include "gateway/engine/engine.h"

struct observers {
    TAILQ_HEAD(, observer) list;
    bool reloading;
    /* What has happened during the reload. */
    bool changed_drivers[MAX_DRIVERS];
    bool changed_requests[MAX_INSTRUMENTS];
};

void notify_driver_changed(struct observers *observers, uint32_t driver);
void notify_request_changed(struct observers *observers, uint32_t number);
void notify_running_changed(struct observers *observers);
void notify_block_measured(struct observers *observers, const struct instrument_config *instrument,
                           const struct fast_block *block);

/* These two enclose the change of tables. Feeds and events are held from the first until every
 * observer has followed the new configuration. */
void observers_begin_reload(struct observers *observers, struct channel_table *channels);
void observers_end_reload(struct observers *observers, struct channel_table *channels,
                          const struct config *config);
