/* SEDAC telegrams and replies, carried in bytes. See docs/sedac.md. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SEDAC_TELEGRAM_BYTES = 6,
    SEDAC_REPLY_BYTES = 3,
    SEDAC_CRATES = 32,
    SEDAC_SUBADDRESSES = 256
};

enum sedac_function { SEDAC_WRITE, SEDAC_READ, SEDAC_ANALOG_SWITCH, SEDAC_COLLECT_REQUESTS };

struct sedac_telegram {
    enum sedac_function function;
    bool common_pulse;
    uint16_t address; /* crate * 256 + subaddress */
    uint16_t data;
};

void sedac_encode(const struct sedac_telegram *telegram, uint8_t bytes[SEDAC_TELEGRAM_BYTES]);

/* False if a parity is wrong, or the response bit or the padding is not 0. */
bool sedac_decode(const uint8_t bytes[SEDAC_TELEGRAM_BYTES], struct sedac_telegram *telegram);

/* Without a response it is all zeros, like a line that no module drives. */
void sedac_encode_reply(bool response, uint16_t data, uint8_t bytes[SEDAC_REPLY_BYTES]);

/* False unless the reply is intact and has the response bit. */
bool sedac_decode_reply(const uint8_t bytes[SEDAC_REPLY_BYTES], uint16_t *data);

/* Finds telegrams in a stream that may lose bytes. Zeroed at first. */
struct sedac_receiver {
    bool hunting; /* the input begins with the last five bytes of a damaged telegram */
};

enum sedac_scan {
    SEDAC_NEED_MORE,
    SEDAC_INTACT,
    SEDAC_DAMAGED,  /* once for each such telegram, so that replies keep in step */
    SEDAC_FRAGMENT, /* what silence cut short; it gets no reply */
};

/* Takes the next telegram, and sets `used` to the bytes to drop, which is 0 only with
 * SEDAC_NEED_MORE. `silent` says that the line has been quiet since the last byte. */
enum sedac_scan sedac_scan(struct sedac_receiver *receiver, const uint8_t *bytes, size_t length,
                           bool silent, struct sedac_telegram *telegram, size_t *used);
