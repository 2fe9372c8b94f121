/* The TRX line in bytes, and the frames that the gateway understands. See docs/trx.md.
 *
 * A byte is four Manchester-coded bits. A frame fills whole bytes, and TRX_GAP follows it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    TRX_FRAME_WORDS = 256, /* as many as a FIFO holds */
    TRX_WORD_BITS = 19,
    TRX_GAP = 0xF0,
    TRX_FRAME_BYTES = TRX_FRAME_WORDS * TRX_WORD_BITS / 4 + 2,
};

/* A frame's first word. A frame of TRX_TRAIN alone is answered in kind. */
enum trx_request { TRX_TRAIN, TRX_READ, TRX_WRITE };

/* A reply's second word. */
enum trx_status {
    TRX_SUCCESS,
    TRX_UNKNOWN_REQUEST,
    TRX_BAD_ADDRESS,
    TRX_BAD_LENGTH,
    TRX_DAMAGED,
    TRX_BUSY = 6,
};

/* Zeroed at first. */
struct trx_sender {
    uint32_t bits; /* that do not fill a byte yet */
    unsigned count;
};

/* Each returns the number of bytes written. */
size_t trx_send_word(struct trx_sender *sender, uint16_t word, bool wrong_parity, uint8_t *out);
size_t trx_send_end(struct trx_sender *sender, uint8_t *out);
size_t trx_send_frame(const uint16_t *words, size_t count, uint8_t *out);

/* Zeroed at first, and whenever it must be trained again. */
struct trx_receiver {
    bool trained;
    enum { TRX_IDLE, TRX_IN_FRAME, TRX_STOPPED, TRX_DROPPING } phase;
    uint32_t bits;
    unsigned count;
};

enum trx_event {
    TRX_NOTHING,
    TRX_TRAINED, /* by a word, which is lost */
    TRX_WORD,
    TRX_FRAME_END,
    TRX_FRAME_ERROR, /* in place of TRX_FRAME_END: all from the fault on was dropped */
};

/* Sets `word` with TRX_WORD. */
enum trx_event trx_receive(struct trx_receiver *receiver, uint8_t byte, uint16_t *word);
