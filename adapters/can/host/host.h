/* The host's end of a CAN bus, for `lwgate can`. Every call blocks, and prints why it failed. */
#pragma once

#include "adapters/common/command.h"
#include "gateway/base/clock.h"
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

enum can_receive_result { RECEIVE_OK, RECEIVE_TIMEOUT, RECEIVE_FAILED };

enum can_receive_result can_host_receive(struct can_host *host, struct can_message *message,
                                         nanos deadline);

/* Sends a request to the target. */
bool can_host_request(struct can_host *host, enum hlp_command command, const uint8_t *data,
                      unsigned length);

/* Waits for a reply to that request, and ignores every other frame. */
enum can_receive_result can_host_await(struct can_host *host, const uint8_t *data, unsigned length,
                                       struct can_message *reply, nanos deadline);

/* Sends a request and waits for its reply. A timeout is a failure. */
bool can_host_ask(struct can_host *host, enum hlp_command command, const uint8_t *data,
                  unsigned length, struct can_message *reply);

/* Reads an address that has no argument and a reply of exactly `length` bytes. */
bool can_host_read(struct can_host *host, uint8_t address, unsigned length,
                   struct can_message *reply);

/* False if the target's channels and numbers are not those of `config`. */
bool can_host_check_map(struct can_host *host);

/* The actions of `lwgate can`. Each checks its words, connects, and returns the exit status. */

struct can_call {
    const struct command *command; /* for its usage line */
    struct can_host host;
    char **words; /* after the action's name */
    int word_count;
    const char *output; /* or NULL */
    uint32_t count;     /* of frames to dump; 0 is without end */
};

int can_scan(struct can_call *call);
int can_get(struct can_call *call);
int can_read(struct can_call *call);
int can_write(struct can_call *call);
int can_job(struct can_call *call);
int can_dump(struct can_call *call);

/* Reads a whole word as a whole number; 0x gives hexadecimal. */
bool can_parse_integer(const char *text, uint32_t min, uint32_t max, uint32_t *value);

/* Prints the bytes in hexadecimal, and a newline. */
void can_print_bytes(const uint8_t *bytes, size_t count);
