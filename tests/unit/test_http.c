#include <math.h>
#include <string.h>

#include "adapters/http/auth.h"
#include "adapters/http/operation_json.h"
#include "proto/bytes.h"
#include "tests/unit/unit.h"

static void only_addresses_and_known_names_are_answered(void **state)
{
    const struct http_host_list listed = {(const char *const[]){"gate.example.org"}, 1};
    static const char *const known[] = {
        NULL,          "127.0.0.1:80", "192.0.2.7",         "[::1]:8090",
        "LocalHost:1", "box",          "GATE.example.org:8"};
    static const char *const unknown[] = {"",
                                          "other.example",
                                          "127.0.0.1.other.example",
                                          "localhost.other.example:80",
                                          "gate.example.org.other.example",
                                          "box@other.example",
                                          "box:80:80"};
    for (size_t i = 0; i < ARRAY_LEN(known); i++)
        assert_true(auth_knows_host(known[i], "box", &listed));
    for (size_t i = 0; i < ARRAY_LEN(unknown); i++)
        assert_false(auth_knows_host(unknown[i], "box", &listed));
}

static void an_origin_must_be_the_host_and_port(void **state)
{
    const struct http_host_list listed = {(const char *const[]){"any", "gate:8443", "[::1]:8443"},
                                          3};
    static const struct {
        const char *origin, *host;
        enum http_origin verdict;
    } cases[] = {
        {NULL, "box:8090", ORIGIN_OWN},
        {"http://box:8090", "box:8090", ORIGIN_OWN},
        {"https://box", "box", ORIGIN_OWN},
        {"https://box", "box:443", ORIGIN_OWN},
        {"http://box:8091", "box:8090", ORIGIN_FOREIGN},
        {"http://box.other.example", "box", ORIGIN_FOREIGN},
        {"null", "box", ORIGIN_FOREIGN},
        {"http://box", NULL, ORIGIN_FOREIGN},
        /* Through a proxy. */
        {"https://box:8443", "box", ORIGIN_SAME_NAME},
        {"https://any:8443", "any", ORIGIN_OWN},
        {"https://any:8443", "any:8090", ORIGIN_FOREIGN},
        {"https://any:8443", "box", ORIGIN_FOREIGN},
        {"https://GATE:8443", "gate", ORIGIN_OWN},
        {"https://gate:8443", "127.0.0.1:8090", ORIGIN_OWN},
        {"https://gate:9443", "gate", ORIGIN_SAME_NAME},
        {"https://[::1]:8443", "[::1]", ORIGIN_OWN},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++)
        assert_int_equal(auth_classify_origin(cases[i].origin, cases[i].host, &listed),
                         cases[i].verdict);
}

static void only_the_whole_token_passes(void **state)
{
    static const char *const wrong[] = {NULL,        "",           "Bearer ",       "abc",
                                        "Bearer ab", "Bearer abd", "Bearer abcabc", "Bearer ABC",
                                        "Basic abc"};
    assert_true(auth_has_token("Bearer abc", "abc"));
    assert_true(auth_has_token("bearer abc", "abc"));
    for (size_t i = 0; i < ARRAY_LEN(wrong); i++)
        assert_false(auth_has_token(wrong[i], "abc"));
    assert_false(auth_has_token("Bearer ", ""));
}

static bool parse(const char *text, uint16_t words[OPERATION_WORDS], char *cause)
{
    static const struct config empty;
    struct operation operation;
    char note[MAX_NOTE + 1];
    bool taken = operation_from_json(text, strlen(text), &empty, &operation, note, cause);
    operation_to_words(&operation, words);
    return taken;
}

static void every_field_reaches_its_bits(void **state)
{
    const uint16_t expected[] = {2, 7, 0x4b, 3, 0x0205, 0x80, 0x0001, 0x1170, 0xffff, 0xffff, 5, 9};
    uint16_t words[OPERATION_WORDS];
    char cause[OPERATION_CAUSE_SIZE];
    assert_true(parse("{\"target\":7,\"socket\":4,\"branch\":11,\"job\":3,\"type\":2,\"element\":5,"
                      "\"command\":\"0x80\",\"delay\":70000,\"count\":4294967295,\"keep\":true,"
                      "\"clamp_off\":false,\"load_only\":true,\"settle_ms\":9,"
                      "\"operation\":\"job\"}\n",
                      words, cause));
    assert_memory_equal(words, expected, sizeof expected);
    assert_true(parse("{\"operation\":2,\"target\":0,\"socket\":4}", words, cause));
    assert_int_equal(words[2], 0x41);
    assert_true(parse("{\"operation\":2,\"target\":0,\"socket\":4,\"branch\":0}", words, cause));
    assert_int_equal(words[2], 0x40);
}

static void a_doubtful_operation_is_refused_with_its_cause(void **state)
{
    static const char *const cases[][2] = {
        {"", "not one JSON object"},
        {"[1]", "not one JSON object"},
        {"{\"operation\":7}{}", "not one JSON object"},
        {"{}", "no operation"},
        {"{\"operation\":\"reboot\"}", "unknown operation"},
        {"{\"operation\":\"power\",\"value\":\"off\"}", "no target"},
        {"{\"operation\":\"power\",\"target\":\"x\"}", "no driver 'x'"},
        {"{\"operation\":\"acquire\",\"target\":\"x\"}", "no instrument 'x'"},
        {"{\"operation\":2,\"target\":65536}", "0 to 65535"},
        {"{\"operation\":2,\"target\":null}", "0 to 65535"},
        {"{\"operation\":2,\"socket\":16}", "0 to 15"},
        {"{\"operation\":2,\"count\":-1}", "bad count"},
        {"{\"operation\":2,\"count\":1.5}", "bad count"},
        {"{\"operation\":2,\"count\":1e99}", "bad count"},
        {"{\"operation\":8,\"value\":\"off\"}", "bad value"},
        {"{\"operation\":2,\"sockett\":1}", "unknown field 'sockett'"},
        {"{\"operation\":2,\"delay\":1,\"address\":1}", "contradicts"},
        {"{\"operation\":2,\"operation\":6}", "contradicts"},
        {"{\"words\":[1,2]}", "twelve"},
        {"{\"words\":[1,0,0,0,0,0,0,0,0,0,0,65536]}", "twelve"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        uint16_t words[OPERATION_WORDS];
        char cause[OPERATION_CAUSE_SIZE] = "";
        if (parse(cases[i][0], words, cause) || !strstr(cause, cases[i][1]))
            fail_msg("%s gave '%s'", cases[i][0], cause);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_addresses_and_known_names_are_answered),
        cmocka_unit_test(an_origin_must_be_the_host_and_port),
        cmocka_unit_test(only_the_whole_token_passes),
        cmocka_unit_test(every_field_reaches_its_bits),
        cmocka_unit_test(a_doubtful_operation_is_refused_with_its_cause),
    };
    return RUN_TESTS(tests);
}
