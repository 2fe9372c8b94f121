#include "tests/unit/unit.h"

#include <string.h>

#include "adapters/common/registers/map.h"
#include "proto/bytes.h"
#include "proto/modbus.h"
#include "proto/word_order.h"

static const struct mb_range units = {17, 2};

/* Unit 17 reads three registers from 107: the checksum is the one that textbooks print. */
static const uint8_t known[] = {0x11, 0x03, 0x00, 0x6B, 0x00, 0x03, 0x76, 0x87};

static void word_orders_place_each_byte(void **state)
{
    static const uint16_t expected[][2] = {
        {0x0A0B, 0x0C0D}, {0x0C0D, 0x0A0B}, {0x0B0A, 0x0D0C}, {0x0D0C, 0x0B0A}};
    for (enum word_order order = ORDER_ABCD; order <= ORDER_DCBA; order++) {
        uint16_t words[2];
        words_put(order, 0x0A0B0C0D, words);
        assert_memory_equal(words, expected[order], sizeof words);
        assert_int_equal(words_get(order, words), 0x0A0B0C0D);
    }
}

/* registers_write relies on the last check. */
static void no_field_hides_another_and_no_write_spans_two_mailboxes(void **state)
{
    const struct register_block *blocks[] = {&status_block, &mailbox_block, &channel_block,
                                             &driver_block};
    uint32_t listed = 0, found = 0;
    for (size_t i = 0; i < ARRAY_LEN(blocks); i++)
        for (const struct register_field *field = blocks[i]->fields; field->name; field++)
            listed += register_words(field) * blocks[i]->count;
    for (uint32_t address = 0; address < REGISTER_COUNT; address++) {
        struct register_place place = register_at(address), next = register_at(address + 1);
        found += place.field != NULL;
        if (!register_is_writable(place.field))
            continue;
        assert_ptr_equal(place.block, &mailbox_block);
        assert_true(!register_is_writable(next.field) || next.record == place.record);
    }
    assert_int_equal(found, listed);
}

static void a_frame_is_taken_as_soon_as_it_is_whole(void **state)
{
    uint8_t built[8] = {0, 0x03, 0x00, 0x6B, 0x00, 0x03};
    assert_int_equal(mb_rtu_wrap(built, 17, 5), sizeof known);
    assert_memory_equal(built, known, sizeof known);

    struct mb_frame frame;
    for (size_t length = 0; length < sizeof known; length++)
        assert_int_equal(mb_rtu_scan(known, length, false, units, &frame), MB_NEED_MORE);
    assert_int_equal(mb_rtu_scan(known, sizeof known, false, units, &frame), MB_FRAME);
    assert_int_equal(frame.used, sizeof known);
    assert_int_equal(frame.length, 5);
    assert_int_equal(mb_rtu_scan(known, sizeof known, false, (struct mb_range){15, 2}, &frame),
                     MB_FOREIGN);
}

/* Scans as the stream does: first as the bytes come, then after silence. */
static int requests_in(const uint8_t *bytes, size_t length, struct mb_frame *last)
{
    int found = 0;
    for (int silent = 0; silent < 2; silent++) {
        struct mb_frame frame;
        do {
            if (mb_rtu_scan(bytes, length, silent, units, &frame) == MB_FRAME) {
                found++;
                *last = frame;
            }
            bytes += frame.used;
            length -= frame.used;
        } while (frame.used);
    }
    assert_int_equal(length, 0);
    return found;
}

static void no_error_of_two_bits_is_a_request(void **state)
{
    for (unsigned a = 0; a < 64; a++) {
        for (unsigned b = a; b < 64; b++) {
            uint8_t bytes[sizeof known];
            struct mb_frame frame;
            memcpy(bytes, known, sizeof known);
            bytes[a / 8] ^= (uint8_t)(1 << a % 8);
            bytes[b / 8] ^= (uint8_t)((a != b) << b % 8);
            assert_int_equal(requests_in(bytes, sizeof bytes, &frame), 0);
        }
    }
}

static void a_request_is_found_after_any_noise(void **state)
{
    uint32_t seed = 1;
    for (size_t noise = 0; noise < 1000; noise++) {
        uint8_t bytes[1000 + sizeof known];
        for (size_t i = 0; i < noise; i++)
            bytes[i] = (uint8_t)next_random(&seed);
        memcpy(bytes + noise, known, sizeof known);
        struct mb_frame frame = {0};
        assert_int_equal(requests_in(bytes, noise + sizeof known, &frame), 1);
        assert_ptr_equal(frame.pdu, bytes + noise + 1);
    }
}

static void identification_lists_from_the_object_asked_for(void **state)
{
    static const char *const objects[] = {"a", "bb", "c", "d"};
    static const struct {
        uint8_t code, object;
        const char *listed;
    } cases[] = {{1, 0, "\0\1a\1\2bb\2\1c"},
                 {1, 3, "\0\1a\1\2bb\2\1c"},
                 {2, 2, "\2\1c\3\1d"},
                 {3, 3, "\3\1d"},
                 {4, 1, "\1\2bb"}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        uint8_t pdu[] = {MB_IDENTIFY, 14, cases[i].code, cases[i].object}, reply[MB_MAX_PDU];
        struct mb_request request;
        assert_int_equal(mb_decode(pdu, sizeof pdu, &request), MB_OK);
        size_t listed = 1 + strlen(cases[i].listed + 1);
        assert_int_equal(mb_identity_reply(&request, objects, 4, reply), 7 + listed);
        assert_memory_equal(reply, pdu, 3);
        assert_memory_equal(reply + 7, cases[i].listed, listed);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(word_orders_place_each_byte),
        cmocka_unit_test(no_field_hides_another_and_no_write_spans_two_mailboxes),
        cmocka_unit_test(a_frame_is_taken_as_soon_as_it_is_whole),
        cmocka_unit_test(no_error_of_two_bits_is_a_request),
        cmocka_unit_test(a_request_is_found_after_any_noise),
        cmocka_unit_test(identification_lists_from_the_object_asked_for),
    };
    return RUN_TESTS(tests);
}
