/* An [epics] section. */
#pragma once

#include "gateway/config/adapter.h"

enum { EPICS_MAX_PREFIX = 40 };

struct beacon_targets {
    bool given; /* otherwise they follow from `listen` */
    const struct endpoint *items;
    size_t count;
};

struct epics_settings {
    struct endpoint listen;
    const char *prefix;
    struct beacon_targets beacons;
    uint32_t max_clients;
};

extern const struct key epics_keys[];

void epics_check(const struct adapter_config *self, const struct config *config, struct diag *diag);
