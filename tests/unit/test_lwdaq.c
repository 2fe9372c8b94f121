#include <string.h>

#include "proto/bytes.h"
#include "proto/lwdaq.h"
#include "tests/unit/unit.h"

static const uint8_t write_10_to_3[] = {0xa5, 0, 0, 0, 2, 0, 0, 0, 5, 0, 0, 0, 3, 0x0a, 0x5a};

static void read_is_id_1_and_write_is_id_2(void **state)
{
    uint8_t frame[LWDAQ_MAX_REQUEST];
    assert_int_equal(
        lwdaq_encode(&(struct lwdaq_request){.id = LWDAQ_BYTE_WRITE, .address = 3, .value = 10},
                     frame),
        15);
    assert_memory_equal(frame, write_10_to_3, 15);
    assert_int_equal(
        lwdaq_encode(&(struct lwdaq_request){.id = LWDAQ_BYTE_READ, .address = 0x11}, frame), 14);
    assert_memory_equal(frame, ((uint8_t[]){0xa5, 0, 0, 0, 1, 0, 0, 0, 4, 0, 0, 0, 0x11, 0x5a}),
                        14);
}

static void every_prefix_needs_more(void **state)
{
    struct lwdaq_request request;
    size_t used;
    for (size_t length = 0; length < sizeof write_10_to_3; length++)
        assert_int_equal(lwdaq_decode(write_10_to_3, length, &request, &used), LWDAQ_NEED_MORE);
    assert_int_equal(lwdaq_decode(write_10_to_3, 15, &request, &used), LWDAQ_OK);
    assert_true(used == 15 && request.address == 3 && request.value == 10);
}

static void each_fault_has_its_own_result(void **state)
{
    static const struct {
        size_t at;
        uint8_t value;
        enum lwdaq_result result;
    } cases[] = {{0, 0x04, LWDAQ_CLOSED},  {0, 0xa4, LWDAQ_BAD_START},
                 {4, 4, LWDAQ_BAD_ID},     {1, 1, LWDAQ_BAD_ID},
                 {8, 6, LWDAQ_BAD_LENGTH}, {5, 0xff, LWDAQ_BAD_LENGTH},
                 {14, 0, LWDAQ_BAD_END},   {4, 1, LWDAQ_OK}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        uint8_t frame[15];
        struct lwdaq_request request;
        size_t used;
        memcpy(frame, write_10_to_3, 15);
        frame[cases[i].at] = cases[i].value;
        assert_int_equal(lwdaq_decode(frame, 15, &request, &used), cases[i].result);
    }
}

static void a_password_is_never_described(void **state)
{
    char line[64];
    lwdaq_describe(
        &(struct lwdaq_request){.id = LWDAQ_LOGIN, .data = (const uint8_t *)"hush", .length = 5},
        line, sizeof line);
    assert_string_equal(line, "login");
    lwdaq_describe(
        &(struct lwdaq_request){.id = LWDAQ_STREAM_DELETE, .address = 63, .count = 12240}, line,
        sizeof line);
    assert_string_equal(line, "stream_delete 0x3f 12240 0x00");
}

static void a_reply_in_random_pieces_is_whole_or_refused(void **state)
{
    uint32_t seed = 1;
    for (int round = 0; round < 2000; round++) {
        uint8_t frame[64 + LWDAQ_OVERHEAD], content[64];
        uint32_t length = next_random(&seed) % 64;
        size_t size = length + LWDAQ_OVERHEAD, used, at = 0;
        for (size_t i = 0; i < size; i++)
            frame[i] = (uint8_t)next_random(&seed);
        lwdaq_reply_header(frame, length);
        frame[size - 1] = LWDAQ_END;
        bool spoilt = round % 2;
        if (spoilt)
            frame[(size - 1 + next_random(&seed) % LWDAQ_OVERHEAD) % size] ^= 0x10;

        struct lwdaq_reply reply = {.content = content, .length = length};
        enum lwdaq_result result = LWDAQ_NEED_MORE;
        for (; result == LWDAQ_NEED_MORE && at < size; at += used)
            result =
                lwdaq_reply_feed(&reply, frame + at, 1 + next_random(&seed) % (size - at), &used);
        assert_int_equal(result == LWDAQ_OK, !spoilt);
        assert_int_not_equal(result, LWDAQ_NEED_MORE);
        if (!spoilt)
            assert_memory_equal(content, frame + LWDAQ_HEADER, length);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(read_is_id_1_and_write_is_id_2),
        cmocka_unit_test(every_prefix_needs_more),
        cmocka_unit_test(each_fault_has_its_own_result),
        cmocka_unit_test(a_password_is_never_described),
        cmocka_unit_test(a_reply_in_random_pieces_is_whole_or_refused),
    };
    return RUN_TESTS(tests);
}
