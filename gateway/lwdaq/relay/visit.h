/* One guest's turn: passes its requests to the relay and the replies back, and notes which devices
 * it selects. */
#pragma once

#include "gateway/base/wire.h"
#include "gateway/lwdaq/relay/link/trace.h"
#include "proto/driver.h"

enum { GUEST_INPUT_SIZE = 4 * LWDAQ_MAX_REQUEST };

/* A LWDAQ client's connection, and what it has sent that has not been passed on. */
struct guest {
    struct wire *wire;
    size_t held;
    uint8_t input[GUEST_INPUT_SIZE];
};

struct guest_departure {
    bool orderly;  /* it sent the close byte, and the relay got that far */
    bool answered; /* the relay sent it something */
    bool selected[DRIVERS_IN_CRATE][DEVICE_ADDRESSES];
};

enum offence { OFFENCE_NONE, OFFENCE_MALFORMED, OFFENCE_FORBIDDEN };

struct visit {
    enum { VISIT_DIALING, VISIT_PASSING, VISIT_DRAINING /* no more requests are taken */ } state;
    struct guest *guest;
    struct wire *relay;
    const struct tracer *tracer;
    nanos moved_at;
    bool relay_ended, knows_password;
    uint8_t base[4];
    struct guest_departure departure;
    char complaint[100]; /* about its offence */
};

/* As wire_read, into its input. */
ssize_t guest_read(struct guest *guest);

/* `base` is the driver that a crate points at. */
void visit_init(struct visit *visit, struct guest *guest, const struct tracer *tracer,
                uint32_t base);
void visit_connect(struct visit *visit, struct wire *relay, nanos now);

/* Passes on whatever has come from either side. After an offence the visit drains. */
enum offence visit_serve(struct visit *visit, const struct relay_config *config, nanos now);

bool visit_is_over(const struct visit *visit);
nanos visit_deadline(const struct visit *visit, const struct relay_config *config);

/* Closes the connection to the relay, and completes `departure`. */
void visit_end(struct visit *visit);
