/* cmocka with what it needs first. A program ends with `return RUN_TESTS(tests);`, and the
 * variable ONLY picks one test by name. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#define RUN_TESTS(tests) \
    (cmocka_set_test_filter(getenv("ONLY")), cmocka_run_group_tests(tests, NULL, NULL))

/* Unlike cmocka's own, this works in double and fails on NaN. */
#define assert_near(value, expected, tolerance) \
    assert_near_at(value, expected, tolerance, __FILE__, __LINE__)

static inline void assert_near_at(double value, double expected, double tolerance, const char *file,
                                  int line)
{
    if (value >= expected - tolerance && value <= expected + tolerance)
        return;
    print_error("%.9g is not within %g of %.9g\n", value, tolerance, expected);
    _fail(file, line);
}

/* For seeded property tests: xorshift, the same on every machine. The seed must not be 0. */
static inline uint32_t next_random(uint32_t *seed)
{
    *seed ^= *seed << 13;
    *seed ^= *seed >> 17;
    *seed ^= *seed << 5;
    return *seed;
}
