#include "tests/unit/unit.h"

#include <string.h>

#include "adapters/can/frame_text.h"
#include "proto/bytes.h"
#include "proto/hlp.h"
#include "proto/socketcand.h"

static void ids_are_those_of_the_published_example(void **state)
{
    static const uint32_t ids[] = {0x04C80025, 0x04CC0025, 0x04D00025, 0x04D40025};
    for (unsigned i = 0; i < ARRAY_LEN(ids); i++) {
        struct hlp_route route = {0x13, (uint8_t)(HLP_WRITE + i), 0x25}, decoded;
        struct can_message message = hlp_message(route, NULL, 0);
        assert_int_equal(message.id, ids[i]);
        assert_true(message.extended && hlp_decode_route(&message, &decoded));
        assert_memory_equal(&decoded, &route, sizeof route);
        route.via = 0;
        assert_int_equal(hlp_message(route, NULL, 0).id, 0x132 + i);
    }
}

static void a_small_extended_id_is_not_a_standard_one(void **state)
{
    struct hlp_route route;
    assert_false(hlp_decode_route(&(struct can_message){.id = 0x404, .extended = true}, &route));
}

static void an_operation_has_its_low_words_first(void **state)
{
    static const uint8_t bytes[HLP_OPERATION_BYTES] = {2, 0, 1, 0, 0x41, 0, 11, 0, 4, 3, 0x80, 0,
                                                       4, 3, 2, 1, 8,    7, 6,  5, 1, 0, 9,    0};
    struct operation operation = hlp_get_operation(bytes);
    assert_int_equal(operation.type, 3);
    assert_int_equal(operation.element, 4);
    assert_int_equal(operation.delay, 0x01020304);
    assert_int_equal(operation.count, 0x05060708);
    assert_int_equal(operation.settle_ms, 9);
    uint8_t again[HLP_OPERATION_BYTES];
    hlp_put_operation(again, &operation);
    assert_memory_equal(again, bytes, sizeof bytes);
}

static struct can_message random_message(uint32_t *seed)
{
    struct can_message message = {.extended = next_random(seed) % 2,
                                  .length = (uint8_t)(next_random(seed) % 9)};
    message.id = next_random(seed) & (message.extended ? CAN_LAST_EXTENDED_ID : 0x7FF);
    message.id >>= next_random(seed) % 24;
    for (unsigned i = 0; i < message.length; i++)
        message.data[i] = (uint8_t)next_random(seed);
    return message;
}

static void any_frame_survives_socketcand_however_it_is_cut(void **state)
{
    uint32_t seed = 1;
    for (int round = 0; round < 2000; round++) {
        struct can_message message = random_message(&seed);
        char text[SOCKETCAND_LONGEST];
        size_t length = round % 2 ? socketcand_encode_send(text, &message)
                                  : socketcand_encode_frame(text, &message, 1700000000000001);
        struct socketcand_element element;
        size_t used = socketcand_decode(text, next_random(&seed) % length, &element);
        assert_int_equal(element.kind, SOCKETCAND_NEED_MORE);
        assert_int_equal(used + socketcand_decode(text + used, length - used, &element), length);
        assert_int_equal(element.kind, round % 2 ? SOCKETCAND_SEND : SOCKETCAND_FRAME);
        assert_int_equal(element.message.id, message.id);
        assert_int_equal(element.message.extended, message.extended);
        assert_int_equal(element.message.length, message.length);
        assert_memory_equal(element.message.data, message.data, CAN_MESSAGE_BYTES);
    }
}

static void numbers_keep_their_low_bits_as_in_socketcand(void **state)
{
    static const struct {
        const char *text;
        struct can_message message;
    } cases[] = {
        {"< send 404 3 60 ffffffffffffff80 0 >", {0x404, false, 3, {0x60, 0x80, 0}}},
        {"< send 404 6 -80 -1 ffffffb4 0x7F +1 1fe >",
         {0x404, false, 6, {0x80, 0xFF, 0xB4, 0x7F, 1, 0xFE}}},
        {"< send ffffffff84d00020 0 >", {0x04D00020, true, 0, {0}}},
        {"< send -7b2fffe0 0 >", {0x04D00020, true, 0, {0}}},
        {"< send 80000023 0 >", {0x23, true, 0, {0}}},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct socketcand_element element;
        socketcand_decode(cases[i].text, strlen(cases[i].text), &element);
        assert_int_equal(element.kind, SOCKETCAND_SEND);
        assert_int_equal(element.message.id, cases[i].message.id);
        assert_int_equal(element.message.extended, cases[i].message.extended);
        assert_int_equal(element.message.length, cases[i].message.length);
        assert_memory_equal(element.message.data, cases[i].message.data, CAN_MESSAGE_BYTES);
    }
}

static void an_element_without_end_is_garbage(void **state)
{
    char text[SOCKETCAND_LONGEST];
    struct socketcand_element element;
    memset(text, '<', sizeof text);
    assert_int_equal(socketcand_decode(text, sizeof text - 1, &element), 0);
    assert_int_equal(socketcand_decode(text, sizeof text, &element), sizeof text);
    assert_int_equal(element.kind, SOCKETCAND_GARBAGE);
}

static void frames_are_described_by_meaning(void **state)
{
    static const struct {
        struct can_message message;
        const char *words;
    } cases[] = {
        {{0x401, false, 8, {1, 1, 0x21, 7, 0, 0, 0xAC, 0x41}},
         "node 0x40 data channel 257 21.5 good alarm high count 7"},
        {{0x405, false, 8, {0x60, 2, 0, 0, 0, 0xC0, 0xFF, 0x34}},
         "node 0x40 read-reply channel 2 nan link-down"},
        {{0x403, false, 2, {0x60, 0x14}}, "node 0x40 write-reply acquire not-allowed"},
        {{0x407, false, 3, {0x63, 5, 2}}, "node 0x40 alert driver 5 down"},
        {{0x7F4, false, 1, {0xB4}}, "all nodes read state"},
        {{0x04D40025, true, 1, {0x09}}, "node 0x13 via 0x25 read-reply address 09 not served"},
        {{0x404, true, 0, {0}}, "of another protocol"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        char text[CAN_FRAME_TEXT_SIZE];
        can_frame_text(&cases[i].message, NULL, text);
        assert_string_equal(strchr(text, ' ') + 1, cases[i].words);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ids_are_those_of_the_published_example),
        cmocka_unit_test(a_small_extended_id_is_not_a_standard_one),
        cmocka_unit_test(an_operation_has_its_low_words_first),
        cmocka_unit_test(any_frame_survives_socketcand_however_it_is_cut),
        cmocka_unit_test(numbers_keep_their_low_bits_as_in_socketcand),
        cmocka_unit_test(an_element_without_end_is_garbage),
        cmocka_unit_test(frames_are_described_by_meaning),
    };
    return RUN_TESTS(tests);
}
