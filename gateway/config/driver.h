/* The configuration of a driver, and of the relay through which it is reached. */
#pragma once

#include "gateway/config/keys.h"
#include "gateway/config/limits.h"
#include "proto/driver.h"

/* One connection: a driver on its own, or a VME crate of them. */
struct relay_config {
    const char *name; /* of its first driver */
    const char *address;
    bool simulated;
    const char *host;
    uint16_t port;
    struct endpoint listen;
    unsigned listen_line;
    struct cidr_list allow;
    uint32_t max_clients;
    nanos client_timeout, max_turn;
    bool admin;
    enum { HOLD_SHARE, HOLD_ALWAYS } hold;
    const char *password, *password_file; /* the first is filled from the second */
    uint32_t link_rate;                   /* bytes a second; 0 if not given */
    /* Of a simulated relay. */
    enum { TIMING_REAL, TIMING_INSTANT } timing;
    nanos round_trip, tcp_timeout;
    uint32_t security_level;
    const char *relay_password;

    struct driver_config *drivers[DRIVERS_IN_CRATE];
    size_t driver_count;
    uint64_t fingerprint; /* equal in two configurations if nothing of it changed */
    nanos round_time;     /* to run each of its periodic instruments once */
    double load;          /* the share of its time that their periods ask for */
};

/* The jobs that a measurement sends: ours, or those of the makers' program. */
enum job_sequence { SEQUENCE_LWGATE, SEQUENCE_MAKERS };

struct driver_config {
    const char *name;
    uint32_t number;
    const char *address;
    struct relay_config *relay;
    bool has_base;
    uint32_t base;
    enum { POWER_LEAVE, POWER_ON } power;
    bool power_is_cycled; /* by a cycle */
    bool ram_check;
    struct integer_list recover_sockets;
    nanos max_job;
    uint16_t
        flashed_heads[SOCKET_COUNT + 1]; /* a bit for each branch that has a BCAM or the like */
    enum job_sequence sequence;          /* of its instruments, unless they say otherwise */
    /* Of a simulated driver. */
    uint32_t firmware;
    struct real_list supplies;
    unsigned quirk; /* enum quirk */
    struct section *section;
};

/* Where a device is plugged in. */
struct device_location {
    uint16_t driver;
    uint8_t device; /* socket * 16 + branch */
};

static inline bool same_location(struct device_location a, struct device_location b)
{
    return a.driver == b.driver && a.device == b.device;
}
