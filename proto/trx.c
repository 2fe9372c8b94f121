#include "proto/trx.h"

enum { START_BIT = 1 << (TRX_WORD_BITS - 1) };

/* Data XOR a clock that is 0 and then 1: a one is 10, and a zero is 01. */
static uint8_t manchester(uint32_t nibble)
{
    uint32_t spread = (nibble & 8) << 3 | (nibble & 4) << 2 | (nibble & 2) << 1 | (nibble & 1);
    return (uint8_t)((spread << 1 | spread) ^ 0x55);
}

static size_t send_bits(struct trx_sender *sender, uint32_t bits, unsigned count, uint8_t *out)
{
    size_t length = 0;
    sender->bits = sender->bits << count | bits;
    for (sender->count += count; sender->count >= 4; sender->count -= 4)
        out[length++] = manchester(sender->bits >> (sender->count - 4));
    return length;
}

static uint32_t word_bits(uint16_t word, bool wrong_parity)
{
    bool parity = __builtin_parity(word) != wrong_parity;
    return START_BIT | (uint32_t)word << 2 | (uint32_t)parity << 1;
}

size_t trx_send_word(struct trx_sender *sender, uint16_t word, bool wrong_parity, uint8_t *out)
{
    return send_bits(sender, word_bits(word, wrong_parity), TRX_WORD_BITS, out);
}

size_t trx_send_end(struct trx_sender *sender, uint8_t *out)
{
    size_t length = send_bits(sender, 0, 4 - sender->count, out); /* the second stop bit, padded */
    out[length] = TRX_GAP;
    return length + 1;
}

size_t trx_send_frame(const uint16_t *words, size_t count, uint8_t *out)
{
    struct trx_sender sender = {0};
    size_t length = 0;
    for (size_t i = 0; i < count; i++)
        length += trx_send_word(&sender, words[i], false, out + length);
    return length + trx_send_end(&sender, out + length);
}

static enum trx_event finish_word(struct trx_receiver *receiver, uint16_t *word)
{
    uint32_t bits = receiver->bits;
    receiver->bits = receiver->count = 0;
    if (!receiver->trained) {
        receiver->trained = true;
        return TRX_TRAINED;
    }
    if (bits != word_bits((uint16_t)(bits >> 2), false)) {
        receiver->phase = TRX_DROPPING;
        return TRX_NOTHING;
    }
    *word = (uint16_t)(bits >> 2);
    return TRX_WORD;
}

static enum trx_event receive_pair(struct trx_receiver *receiver, unsigned pair, uint16_t *word)
{
    bool bit = pair >> 1;
    if (pair == 0 || pair == 3 || (receiver->phase == TRX_STOPPED && bit))
        receiver->phase = TRX_DROPPING;
    if (receiver->phase == TRX_IDLE)
        receiver->phase = bit ? TRX_IN_FRAME : TRX_DROPPING;
    if (receiver->phase == TRX_IN_FRAME && receiver->count == 0 && !bit)
        receiver->phase = TRX_STOPPED;
    if (receiver->phase != TRX_IN_FRAME)
        return TRX_NOTHING;
    receiver->bits = receiver->bits << 1 | bit;
    return ++receiver->count == TRX_WORD_BITS ? finish_word(receiver, word) : TRX_NOTHING;
}

enum trx_event trx_receive(struct trx_receiver *receiver, uint8_t byte, uint16_t *word)
{
    enum trx_event event = TRX_NOTHING;
    if (byte == TRX_GAP) {
        if (receiver->phase != TRX_IDLE)
            event = receiver->phase == TRX_STOPPED ? TRX_FRAME_END : TRX_FRAME_ERROR;
        *receiver = (struct trx_receiver){.trained = receiver->trained};
        return event;
    }
    /* The gap must follow the second stop bit's byte, so that a lost byte cannot end a frame. */
    if (receiver->phase == TRX_STOPPED)
        receiver->phase = TRX_DROPPING;
    for (int shift = 6; shift >= 0; shift -= 2) {
        enum trx_event found = receive_pair(receiver, (unsigned)byte >> shift & 3, word);
        event = found ? found : event;
    }
    return event;
}
