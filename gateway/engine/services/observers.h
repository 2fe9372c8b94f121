/* The adapters that are told of events. */
#pragma once

#include "gateway/engine/engine.h"

TAILQ_HEAD(observers, observer);

#define NOTIFY(observers, callback, ...)                                \
    do {                                                                \
        struct observer *observer_;                                     \
        TAILQ_FOREACH (observer_, (observers), entry)                   \
            if (observer_->callback)                                    \
                observer_->callback(observer_->context, ##__VA_ARGS__); \
    } while (0)
