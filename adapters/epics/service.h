/* What the clients of one [epics] section share, and how much each may make the gateway hold. */
#pragma once

#include "adapters/epics/pvs.h"
#include "gateway/base/admission.h"
#include "gateway/base/throttle.h"

struct epics_counts {
    struct admission_counts clients;
    uint64_t searches_answered, requests, updates, refused, over_allowance, damaged, stalled;
    uint64_t beacons, failed_beacons;
};

struct service {
    struct engine *engine;
    const struct adapter_config *section;
    struct pvs *pvs;
    struct puts *puts;
    uint16_t tcp_port;
    size_t held; /* the sum of all allowances */
    struct throttle allowance_log;
    struct epics_counts counts;
};

/* What a client holds, in places of some 64 bytes. */
struct allowance {
    struct service *service;
    const char *peer;
    size_t held;
};

enum { PLACES_FOR_NAME = 1, PLACES_FOR_SUBSCRIPTION = 1, PLACES_FOR_PUT = 16 };

#define ALLOWANCE_SPENT "this client holds too many names, subscriptions and puts"

/* False if that would be too much. A few greedy clients cannot shut out the modest ones. */
bool allowance_take(struct allowance *allowance, size_t places);
void allowance_give_back(struct allowance *allowance, size_t places);
