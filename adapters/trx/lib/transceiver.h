/* The module's FIFOs and control register, with a socket for its line. Words move during calls. */
#pragma once

#include <lwgate/trx.h>

#include "gateway/base/clock.h"
#include "proto/trx.h"

struct trx_fifo {
    uint16_t words[TRX_FIFO_WORDS];
    unsigned first, count;
};

struct transceiver {
    int fd;      /* -1 once the carrier is lost */
    int control; /* KEPT_BITS as last written, where RXERR means wrong parity */
    struct trx_fifo to_send, received;
    uint16_t last_read;
    bool sending, frame_sent, frame_received, error;
    struct trx_receiver receiver;
    size_t output_length;
    uint8_t output[TRX_FRAME_BYTES];
};

/* Connects, trains and resets. False and errno on failure. Close it in either case. */
bool transceiver_open(struct transceiver *module, const char *address, nanos deadline);
void transceiver_close(struct transceiver *module);

void transceiver_control(struct transceiver *module, int bits);
int transceiver_status(struct transceiver *module);

void transceiver_queue(struct transceiver *module, unsigned short word);
void transceiver_send(struct transceiver *module);

/* As trx_getw and getd. */
int transceiver_take(struct transceiver *module, int *word);
int transceiver_take_all(struct transceiver *module, unsigned short *words);
