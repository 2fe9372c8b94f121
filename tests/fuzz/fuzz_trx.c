/* The TRX line. A frame that ends well must be exactly what a sender makes of its words. */
#include "tests/fuzz/fuzz.h"

#include <assert.h>
#include <string.h>

#include "proto/trx.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct trx_receiver receiver = {0};
    uint16_t words[TRX_FRAME_WORDS], word;
    size_t count = 0, start = 0;
    bool whole = true;
    for (size_t at = 0; at < size; at++) {
        enum trx_event event = trx_receive(&receiver, data[at], &word);
        whole &= event != TRX_TRAINED && (event != TRX_WORD || count < TRX_FRAME_WORDS);
        if (event == TRX_WORD && whole)
            words[count++] = word;
        if (event == TRX_FRAME_END && whole) {
            uint8_t again[TRX_FRAME_BYTES];
            size_t length = trx_send_frame(words, count, again);
            assert(count > 0 && length == at + 1 - start);
            assert(memcmp(again, data + start, length) == 0);
        }
        if (data[at] == TRX_GAP) {
            start = at + 1;
            count = 0;
            whole = true;
        }
    }
    return 0;
}
