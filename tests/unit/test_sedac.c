#include "tests/unit/unit.h"

#include <string.h>

#include "adapters/common/registers/map.h"
#include "adapters/sedac/sedac.h"

enum { SIZE = SEDAC_TELEGRAM_BYTES };

static struct sedac_telegram any_telegram(uint32_t *seed)
{
    uint32_t bits = next_random(seed);
    return (struct sedac_telegram){bits >> 30, bits >> 29 & 1, bits >> 16 & 0x1FFF, (uint16_t)bits};
}

static bool same(const struct sedac_telegram *a, const struct sedac_telegram *b)
{
    return a->function == b->function && a->common_pulse == b->common_pulse &&
           a->address == b->address && a->data == b->data;
}

static void the_documented_example_has_these_bytes(void **state)
{
    uint8_t bytes[SIZE];
    uint16_t data;
    sedac_encode(&(struct sedac_telegram){SEDAC_READ, false, 1004, 0}, bytes);
    assert_memory_equal(bytes, "\x43\x76\x2B\xE0\x10\x08", SIZE);
    sedac_encode_reply(true, 0x41AC, bytes);
    assert_memory_equal(bytes, "\x41\xD6\x60", SEDAC_REPLY_BYTES);
    assert_true(sedac_decode_reply(bytes, &data));
    assert_int_equal(data, 0x41AC);
    assert_int_equal(register_address(&channel_block, SEDAC_CHANNELS), SEDAC_REGISTERS);
}

static void zeros_are_neither_a_telegram_nor_a_response(void **state)
{
    static const uint8_t zeros[SIZE];
    assert_false(sedac_decode(zeros, &(struct sedac_telegram){0}));
    assert_false(sedac_decode_reply(zeros, &(uint16_t){0}));
}

static void every_error_of_one_or_two_bits_is_caught(void **state)
{
    uint32_t seed = 2;
    for (int round = 0; round < 200; round++) {
        struct sedac_telegram sent = any_telegram(&seed), got;
        uint8_t good[SIZE], bad[SIZE];
        sedac_encode(&sent, good);
        assert_true(sedac_decode(good, &got) && same(&sent, &got));
        for (unsigned a = 0; a < 8 * SIZE; a++) {
            for (unsigned b = a; b < 8 * SIZE; b++) {
                memcpy(bad, good, SIZE);
                bad[a / 8] ^= (uint8_t)(1 << a % 8);
                bad[b / 8] ^= (uint8_t)((a != b) << b % 8);
                assert_false(sedac_decode(bad, &got));
            }
        }
    }
}

/* Or a master that polls one register could hold the receiver at a wrong boundary for ever. */
static void no_repeated_read_is_valid_at_another_boundary(void **state)
{
    for (unsigned address = 0; address < SEDAC_REGISTERS; address++) {
        struct sedac_telegram telegram = {SEDAC_READ, false, (uint16_t)address, 0};
        uint8_t twice[2 * SIZE];
        sedac_encode(&telegram, twice);
        sedac_encode(&telegram, twice + SIZE);
        for (size_t shift = 1; shift < SIZE; shift++)
            assert_false(sedac_decode(twice + shift, &telegram));
    }
}

static void lost_bytes_cost_only_their_own_telegram(void **state)
{
    uint32_t seed = 3;
    for (int round = 0; round < 2000; round++) {
        struct sedac_telegram sent[4], got;
        uint8_t bytes[4 * SIZE];
        for (size_t i = 0; i < 4; i++) {
            sent[i] = any_telegram(&seed);
            sedac_encode(&sent[i], bytes + i * SIZE);
        }
        size_t lost = 1 + next_random(&seed) % 3, at = next_random(&seed) % (SIZE - lost);
        size_t length = sizeof bytes - lost, done = 0, used, seen = 0;
        memmove(bytes + at, bytes + at + lost, length - at);

        struct sedac_receiver receiver = {0};
        for (size_t arrived = 1; arrived <= length; arrived++) {
            enum sedac_scan found;
            while (
                (found = sedac_scan(&receiver, bytes + done, arrived - done, false, &got, &used))) {
                assert_int_equal(found, seen ? SEDAC_INTACT : SEDAC_DAMAGED);
                assert_true(!seen || same(&got, &sent[seen]));
                done += used;
                seen++;
            }
        }
        assert_int_equal(seen, 4);
    }
}

static void silence_ends_a_fragment_and_a_hunt(void **state)
{
    struct sedac_receiver receiver = {0};
    struct sedac_telegram got;
    uint8_t bytes[2 * SIZE] = {0};
    size_t used;
    assert_int_equal(sedac_scan(&receiver, bytes, 4, true, &got, &used), SEDAC_FRAGMENT);
    assert_int_equal(used, 4);

    assert_int_equal(sedac_scan(&receiver, bytes, SIZE, false, &got, &used), SEDAC_DAMAGED);
    assert_int_equal(sedac_scan(&receiver, bytes + 1, 5, true, &got, &used), SEDAC_NEED_MORE);
    assert_int_equal(used, 5);

    sedac_encode(&(struct sedac_telegram){SEDAC_READ, false, 7, 0}, bytes + 5);
    assert_int_equal(sedac_scan(&receiver, bytes, 11, false, &got, &used), SEDAC_DAMAGED);
    assert_int_equal(sedac_scan(&receiver, bytes + 1, 10, false, &got, &used), SEDAC_NEED_MORE);
    assert_int_equal(sedac_scan(&receiver, bytes + 1, 10, true, &got, &used), SEDAC_INTACT);
    assert_int_equal(got.address, 7);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_documented_example_has_these_bytes),
        cmocka_unit_test(zeros_are_neither_a_telegram_nor_a_response),
        cmocka_unit_test(every_error_of_one_or_two_bits_is_caught),
        cmocka_unit_test(no_repeated_read_is_valid_at_another_boundary),
        cmocka_unit_test(lost_bytes_cost_only_their_own_telegram),
        cmocka_unit_test(silence_ends_a_fragment_and_a_hunt),
    };
    return RUN_TESTS(tests);
}
