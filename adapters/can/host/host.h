/* The host's end of a CAN bus, for `lwgate can`. Every call blocks, and prints why it failed. */
#pragma once

#include "gateway/config/config.h"
#include "proto/hlp.h"
#include "proto/socketcand.h"

struct can_host {
    const char *interface; /* or NULL, for `server` */
    const char *server, *bus_name;
    struct hlp_route target;
    nanos timeout;
    const struct config *config; /* or NULL */

    int fd;
    uint32_t overflows;
    char input[16 * SOCKETCAND_LONGEST];
    size_t input_start, input_end;
};

/* What the options leave open comes from the first [can] section that fits them. */
void can_host_take_defaults(struct can_host *host);

bool can_host_connect(struct can_host *host);
bool can_host_send(struct can_host *host, const struct can_message *message);

enum reception { RECEIVED, SILENCE, BROKEN };

enum reception can_host_receive(struct can_host *host, struct can_message *message, nanos deadline);

/* Sends a request to the target. */
bool can_host_request(struct can_host *host, enum hlp_command command, const uint8_t *data,
                      unsigned length);

/* Waits for a reply to that request, and passes over every other frame. */
enum reception can_host_await(struct can_host *host, const uint8_t *data, unsigned length,
                              struct can_message *reply, nanos deadline);

/* Both of these, with silence as a failure. */
bool can_host_ask(struct can_host *host, enum hlp_command command, const uint8_t *data,
                  unsigned length, struct can_message *reply);

/* Reads an address that has no argument and a reply of exactly `length` bytes. */
bool can_host_read(struct can_host *host, uint8_t address, unsigned length,
                   struct can_message *reply);

/* False if the target's channels and numbers are not those of `config`. */
bool can_host_check_map(struct can_host *host);
