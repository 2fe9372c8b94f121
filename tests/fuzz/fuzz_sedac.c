/* The SEDAC stream. Input: bursts, each a length byte and its bytes; silence follows those whose
 * length byte has its top bit set. */
#include "tests/fuzz/fuzz.h"

#include <assert.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/sedac.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct sedac_receiver receiver = {0};
    uint8_t input[256];
    size_t length = 0, received = 0, replies = 0;
    for (size_t at = 0; at < size;) {
        bool silent = data[at] & 0x80;
        size_t burst = MIN((size_t)(data[at] & 0x7F), size - at - 1), used;
        memcpy(input + length, data + at + 1, burst);
        at += 1 + burst;
        length += burst;
        received += burst;
        do {
            struct sedac_telegram telegram;
            uint8_t again[SEDAC_TELEGRAM_BYTES];
            enum sedac_scan found = sedac_scan(&receiver, input, length, silent, &telegram, &used);
            assert(used <= length);
            replies += found == SEDAC_INTACT || found == SEDAC_DAMAGED;
            if (found == SEDAC_INTACT) {
                sedac_encode(&telegram, again);
                assert(memcmp(input + used - sizeof again, again, sizeof again) == 0);
            }
            length -= used;
            memmove(input, input + used, length);
        } while (used);
        assert(length < (silent ? 1 : 2 * SEDAC_TELEGRAM_BYTES - 1) && replies <= received);
    }
    return 0;
}
