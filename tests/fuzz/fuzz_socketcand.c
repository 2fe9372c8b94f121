/* Any text, from a client or a server: decoding gets on, and a frame survives being written out. */
#include <assert.h>
#include <string.h>

#include "proto/socketcand.h"
#include "tests/fuzz/fuzz.h"

static void check_round_trip(const struct socketcand_element *element)
{
    const struct can_message *message = &element->message;
    char text[SOCKETCAND_LONGEST];
    size_t length = element->kind == SOCKETCAND_SEND ? socketcand_encode_send(text, message)
                                                     : socketcand_encode_frame(text, message, 1);
    struct socketcand_element again;
    size_t used = socketcand_decode(text, length, &again);
    assert(used == length && again.kind == element->kind);
    assert(again.message.id == message->id && again.message.extended == message->extended);
    assert(again.message.length == message->length);
    assert(memcmp(again.message.data, message->data, CAN_MESSAGE_BYTES) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    for (size_t done = 0; done < size;) {
        struct socketcand_element element;
        size_t used = socketcand_decode((const char *)data + done, size - done, &element);
        assert(used <= size - done && strlen(element.text) < sizeof element.text);
        done += used;
        if (element.kind == SOCKETCAND_NEED_MORE) {
            assert(size - done < SOCKETCAND_LONGEST);
            break;
        }
        assert(used > 0);
        if (element.kind == SOCKETCAND_SEND || element.kind == SOCKETCAND_FRAME)
            check_round_trip(&element);
    }
    return 0;
}
