#include "tests/unit/unit.h"

#include <string.h>

#include "proto/trx.h"

struct heard {
    uint16_t words[TRX_FRAME_WORDS];
    size_t count, ends, errors;
};

static struct heard hear(struct trx_receiver *receiver, const uint8_t *bytes, size_t length)
{
    struct heard heard = {0};
    for (size_t i = 0; i < length; i++) {
        uint16_t word;
        enum trx_event event = trx_receive(receiver, bytes[i], &word);
        if (event == TRX_WORD)
            heard.words[heard.count++] = word;
        heard.ends += event == TRX_FRAME_END;
        heard.errors += event == TRX_FRAME_ERROR;
    }
    return heard;
}

static size_t any_frame(uint32_t *seed, uint16_t *words, size_t count, uint8_t *bytes)
{
    for (size_t i = 0; i < count; i++)
        words[i] = next_random(seed) % 3 ? (uint16_t)next_random(seed) : 0;
    return trx_send_frame(words, count, bytes);
}

static void the_first_word_only_trains(void **state)
{
    uint8_t bytes[TRX_FRAME_BYTES];
    assert_int_equal(trx_send_frame(&(uint16_t){TRX_TRAIN}, 1, bytes), 6);
    assert_memory_equal(bytes, "\x95\x55\x55\x55\x55\xF0", 6);

    struct trx_receiver receiver = {0};
    size_t length = trx_send_frame((const uint16_t[]){7, 8}, 2, bytes);
    struct heard heard = hear(&receiver, bytes, length);
    assert_true(heard.count == 1 && heard.words[0] == 8 && heard.ends == 1);
    assert_int_equal(hear(&receiver, bytes, length).count, 2);
}

static void frames_of_every_length_come_through(void **state)
{
    uint32_t seed = 4;
    struct trx_receiver receiver = {.trained = true};
    for (size_t count = 1; count <= TRX_FRAME_WORDS; count++) {
        uint16_t words[TRX_FRAME_WORDS];
        uint8_t bytes[TRX_FRAME_BYTES];
        struct heard heard = hear(&receiver, bytes, any_frame(&seed, words, count, bytes));
        assert_true(heard.count == count && heard.ends == 1 && heard.errors == 0);
        assert_memory_equal(heard.words, words, count * sizeof *words);
    }
}

/* Swapping a pair's halves keeps the Manchester code, and so tests parity and the stop bits. */
static void a_wrong_bit_keeps_the_words_before_it(void **state)
{
    uint32_t seed = 5;
    struct trx_receiver receiver = {.trained = true};
    for (size_t bit = 0; bit <= (size_t)5 * TRX_WORD_BITS; bit++) {
        for (unsigned halves = 1; halves <= 3; halves++) {
            uint16_t words[5];
            uint8_t bytes[TRX_FRAME_BYTES];
            size_t length = any_frame(&seed, words, 5, bytes);
            bytes[bit / 4] ^= (uint8_t)(halves << (6 - 2 * (bit % 4)));
            struct heard heard = hear(&receiver, bytes, length);
            assert_true(heard.ends == 0 && heard.errors == 1);
            assert_int_equal(heard.count, bit / TRX_WORD_BITS);
            assert_memory_equal(heard.words, words, heard.count * sizeof *words);
        }
    }
}

static void a_frame_that_lost_a_byte_never_ends_well(void **state)
{
    uint32_t seed = 6;
    struct trx_receiver receiver = {.trained = true};
    for (int round = 0; round < 20000; round++) {
        uint16_t words[8];
        uint8_t bytes[TRX_FRAME_BYTES];
        size_t length = any_frame(&seed, words, 1 + next_random(&seed) % 8, bytes) - 1;
        size_t lost = next_random(&seed) % length;
        memmove(bytes + lost, bytes + lost + 1, length - lost);
        struct heard heard = hear(&receiver, bytes, length);
        assert_true(heard.ends == 0 && heard.errors == 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_first_word_only_trains),
        cmocka_unit_test(frames_of_every_length_come_through),
        cmocka_unit_test(a_wrong_bit_keeps_the_words_before_it),
        cmocka_unit_test(a_frame_that_lost_a_byte_never_ends_well),
    };
    return RUN_TESTS(tests);
}
