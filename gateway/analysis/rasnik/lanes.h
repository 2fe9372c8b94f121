/* Four floats at a time. The compiler turns these into SSE2 on x86-64 and NEON on ARM. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

enum { LANES = 4 };

/* They need no more alignment than a float, so they can lie anywhere. */
typedef float floats __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float))));
typedef int32_t ints __attribute__((vector_size(LANES * sizeof(int32_t))));

/* Four of the eight lanes of two vectors, by their numbers. */
#ifdef __clang__
#define LANES_PICK(one, other, ...) __builtin_shufflevector(one, other, __VA_ARGS__)
#else
#define LANES_PICK(one, other, ...) __builtin_shuffle(one, other, (ints){__VA_ARGS__})
#endif

static inline floats lanes_all(float value)
{
    return (floats){value, value, value, value};
}

static inline floats lanes_from(float first)
{
    return first + (floats){0, 1, 2, 3};
}

static inline floats lanes_load(const float *from)
{
    floats lanes;
    memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

static inline void lanes_store(float *to, floats lanes)
{
    memcpy(to, &lanes, sizeof lanes);
}

static inline float lanes_sum(floats lanes)
{
    return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}

/* For the result of a comparison. */
static inline bool lanes_are_all(ints truths)
{
    return truths[0] & truths[1] & truths[2] & truths[3];
}

static inline floats lanes_abs(floats lanes)
{
    return (floats)((ints)lanes & INT32_MAX);
}

/* Limits each to the range from -1 to 1. */
static inline floats lanes_clamp(floats lanes)
{
    return (lanes_abs(lanes + 1) - lanes_abs(lanes - 1)) * 0.5F;
}

/* Turns four rows into four columns. */
static inline void lanes_transpose(floats rows[LANES])
{
    floats low01 = LANES_PICK(rows[0], rows[1], 0, 4, 1, 5);
    floats high01 = LANES_PICK(rows[0], rows[1], 2, 6, 3, 7);
    floats low23 = LANES_PICK(rows[2], rows[3], 0, 4, 1, 5);
    floats high23 = LANES_PICK(rows[2], rows[3], 2, 6, 3, 7);
    rows[0] = LANES_PICK(low01, low23, 0, 1, 4, 5);
    rows[1] = LANES_PICK(low01, low23, 2, 3, 6, 7);
    rows[2] = LANES_PICK(high01, high23, 0, 1, 4, 5);
    rows[3] = LANES_PICK(high01, high23, 2, 3, 6, 7);
}
