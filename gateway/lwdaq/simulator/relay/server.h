/* The relay's side of the LWDAQ protocol: one connection at a time, in front of some hardware.
 *
 * The server keeps a clock of its own, which jobs and transfers move on. A reply leaves when the
 * real clock gets there, so a late timer delays one reply and does not add up. */
#pragma once

#include "gateway/base/loop.h"

/* What is behind the relay. The times given never go back. */
struct sim_hardware {
    /* Each touches one address `count` times. */
    void (*read)(void *self, uint8_t address, nanos time, uint8_t *bytes, size_t count);
    void (*write)(void *self, uint8_t address, nanos time, const uint8_t *bytes, size_t count);
    void (*begin_request)(void *self, nanos time);
    /* When a register may next change by itself, or NEVER. */
    nanos (*next_change)(void *self, nanos time);
    /* The fault that a [fault] section gives the relay at this time. */
    enum sim_relay_fault {
        SIM_RELAY_GOOD,
        SIM_RELAY_SILENT,
        SIM_RELAY_REFUSING
    } (*fault)(void *self, nanos now);
    void *self;
};

struct sim_relay_options {
    const char *name;
    struct sim_hardware hardware;
    uint32_t link_rate; /* bytes a second each way; 0 is unlimited */
    nanos round_trip;
    nanos idle_timeout; /* 0: none */
    uint32_t security_level;
    const char *password;
};

struct sim_server;

struct sim_server *sim_server_new(struct loop *loop, const struct sim_relay_options *options);
void sim_server_free(struct sim_server *server);

/* Takes over a non-blocking connection, which waits its turn. */
void sim_server_accept(struct sim_server *server, int fd);
