/* The Channel Access codec. tests/e2e/test_epics.py checks the layouts against the real client. */
#include <math.h>
#include <string.h>

#include "proto/bytes.h"
#include "proto/ca_value.h"
#include "tests/unit/unit.h"

static uint8_t payload[1024];

static const uint8_t *encoded(struct ca_value value, unsigned type, uint32_t count)
{
    memset(payload, 0xAA, sizeof payload);
    ca_put_elements(payload + ca_put_preamble(payload, type, &value), type, &value, 0, count);
    return payload;
}

static struct ca_value real(double number)
{
    struct ca_value value = ca_scalar(CA_DOUBLE);
    value.number = number;
    value.precision = 3;
    return value;
}

static void a_message_is_found_only_when_whole(void **state)
{
    uint8_t bytes[CA_LARGE_HEADER + 8] = {0};
    struct ca_message message;
    size_t used;
    for (uint32_t count = 65534; count <= 65535; count++) {
        size_t length =
            8 + ca_put_header(bytes, &(struct ca_message){CA_READ, 18, count, 1, 2, .size = 8});
        assert_int_equal(length, count == 65535 ? 32 : 24);
        for (size_t part = 0; part < length; part++)
            assert_int_equal(ca_scan(bytes, part, 8, &message, &used), CA_NEED_MORE);
        assert_int_equal(ca_scan(bytes, length - 8, 7, &message, &used), CA_OVERSIZED);
        assert_int_equal(ca_scan(bytes, sizeof bytes, 8, &message, &used), CA_MESSAGE);
        assert_true(used == length && message.count == count && message.p2 == 2);
    }
}

static void integers_saturate_and_nan_is_the_lowest(void **state)
{
    assert_int_equal((int16_t)get_be16(encoded(real(-21.9), CA_SHORT, 1)), -21);
    assert_int_equal((int16_t)get_be16(encoded(real(1e9), CA_SHORT, 1)), INT16_MAX);
    assert_int_equal((int16_t)get_be16(encoded(real(NAN), CA_SHORT, 1)), INT16_MIN);
    assert_int_equal((int32_t)get_be32(encoded(real(INFINITY), CA_LONG, 1)), INT32_MAX);
    assert_int_equal((int32_t)get_be32(encoded(real(NAN), CA_LONG, 1)), INT32_MIN);
    assert_int_equal(*encoded(real(300), CA_CHAR, 1), 255);
    assert_int_equal(get_be16(encoded(real(-1), CA_ENUM, 1)), 0);
}

static void values_as_text(void **state)
{
    struct ca_value severity = ca_scalar(CA_ENUM);
    severity.menu = &ca_severity_menu;
    severity.number = CA_MAJOR;
    assert_string_equal((const char *)encoded(severity, CA_STRING, 1), "MAJOR");
    assert_string_equal((const char *)encoded(real(21.5), CA_STRING, 1), "21.500");
    assert_string_equal((const char *)encoded(real(-NAN), CA_STRING, 1), "nan");
    assert_string_equal((const char *)encoded(real(-1e38), CA_STRING, 1), "-1.000e+38");
}

static void a_unit_is_cut_between_characters(void **state)
{
    struct ca_value value = real(1);
    value.unit = "counts\u00b5";
    assert_memory_equal(encoded(value, CA_WITH_CONTROL + CA_DOUBLE, 1) + 8, "counts\0", 8);
}

static void an_array_is_cut_or_filled_with_zeros(void **state)
{
    struct ca_value value = ca_scalar(CA_CHAR);
    value.elements = "\xff\x02";
    value.count = 2;
    assert_memory_equal(encoded(value, CA_CHAR, 1), "\xff\xaa", 2);
    assert_memory_equal(encoded(value, CA_SHORT, 3), "\0\xff\0\x02\0\0\xaa", 7);
    assert_int_equal(ca_payload_size(CA_CHAR, 0), 8);
}

static void a_time_before_1990_is_none(void **state)
{
    struct ca_value value = real(1);
    value.unix_time = INT64_C(631152002000000003);
    assert_memory_equal(encoded(value, CA_WITH_TIME + CA_LONG, 1) + 4, "\0\0\0\2\0\0\0\3", 8);
    value.unix_time = 5;
    assert_memory_equal(encoded(value, CA_WITH_TIME + CA_LONG, 1) + 4, "\0\0\0\0\0\0\0\0", 8);
}

static double written(uint16_t type, uint32_t count, const char *bytes, uint32_t size)
{
    struct ca_message write = {CA_WRITE, type, count, .size = size, (const uint8_t *)bytes};
    double number;
    enum ca_result result = ca_written_number(&write, &ca_severity_menu, &number);
    return result == CA_DONE ? number : -(double)result;
}

static void writes_of_each_type(void **state)
{
    assert_near(written(CA_STRING, 1, "MAJOR", 5), 2, 0);
    assert_near(written(CA_STRING, 1, " 2.5 \0xx", 8), 2.5, 0);
    assert_near(written(CA_STRING, 1, "2,5", 3), -CA_WRITE_FAILED, 0);
    assert_near(written(CA_STRING, 1, "", 0), -CA_WRITE_FAILED, 0);
    assert_near(written(CA_SHORT, 1, "\xff\xfe", 2), -2, 0);
    assert_near(written(CA_DOUBLE, 1, "\x40\x14\0\0\0\0\0\0", 8), 5, 0);
    assert_near(written(CA_DOUBLE, 1, "\x40\x14", 2), -CA_BAD_COUNT, 0);
    assert_near(written(CA_CHAR, 2, "ab", 2), -CA_BAD_COUNT, 0);
    assert_near(written(CA_WITH_TIME, 1, "ab", 2), -CA_BAD_TYPE, 0);
}

static bool is_ours(void *context, const char *name)
{
    return name[0] == 'a';
}

static void count_answers(void *context, const uint8_t *datagram, size_t length)
{
    assert_true(length <= CA_MAX_DATAGRAM);
    assert_memory_equal(datagram, "\0\0\0\0\0\1\0\15\0\0\0\7\0\0\0\0", CA_HEADER);
    assert_memory_equal(datagram + CA_HEADER, "\0\6\0\10\x13\xc8\0\0\xff\xff\xff\xff", 12);
    *(size_t *)context += (length - CA_HEADER) / 24;
}

static void searches_are_answered_in_small_datagrams(void **state)
{
    static const char names[][8] = {"a", "b", {'a', 'a', 'a', 'a', 'a', 'a', 'a', 'a'}};
    uint8_t datagram[CA_LARGE_HEADER + 300 * 24];
    size_t answers = 0;
    size_t length = ca_put_header(datagram, &(struct ca_message){CA_VERSION, 1, .p1 = 7});
    for (uint32_t i = 0; i < 300; i++, length += 24) {
        ca_put_header(datagram + length, &(struct ca_message){CA_SEARCH, 5, 13, i, i, .size = 8});
        memcpy(datagram + length + CA_HEADER, names[i % 3], 8);
    }
    struct ca_search_service service = {5064, is_ours, count_answers, &answers};
    assert_true(ca_answer_searches(datagram, length, &service));
    assert_int_equal(answers, 100);
    assert_false(ca_answer_searches(datagram, CA_HEADER + 23, &service));
    assert_int_equal(answers, 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_message_is_found_only_when_whole),
        cmocka_unit_test(integers_saturate_and_nan_is_the_lowest),
        cmocka_unit_test(values_as_text),
        cmocka_unit_test(a_unit_is_cut_between_characters),
        cmocka_unit_test(an_array_is_cut_or_filled_with_zeros),
        cmocka_unit_test(a_time_before_1990_is_none),
        cmocka_unit_test(writes_of_each_type),
        cmocka_unit_test(searches_are_answered_in_small_datagrams),
    };
    return RUN_TESTS(tests);
}
