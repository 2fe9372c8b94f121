#include "proto/driver.h"

#include "proto/bytes.h"

enum {
    WORD_NS = 4000,
    PIXEL_NS = 500,
    DATA_BYTE_NS = 875,
    ADC8_CONVERSION_NS = 500,
    MOVE_NS = 8000000,
    ALT_MOVE_NS = 2000000,
};

const char *const sensor_names[] = {"TC255",   "KAF0400", "TC237", "ICX424",
                                    "ICX424Q", "KAF0261", NULL};

const struct sensor sensors[] = {
    {TYPE_TC255, FAMILY_FRAME_TRANSFER, 244, 344, {20, 2, 343, 243}, 10, 0, 0},
    {TYPE_KAF0400, FAMILY_FULL_FRAME, 520, 800, {20, 8, 784, 516}, 9, 0, 0},
    {TYPE_TC237, FAMILY_FRAME_TRANSFER, 500, 690, {35, 5, 685, 495}, 7.4, 0, 0},
    {TYPE_ICX424, FAMILY_INTERLINE, 520, 700, {24, 14, 682, 506}, 7.4, 0, 0},
    {TYPE_ICX424Q, FAMILY_INTERLINE, 260, 350, {14, 7, 341, 253}, 14.8, -44.4, -7.4},
    {TYPE_KAF0261, FAMILY_FULL_FRAME, 520, 520, {20, 10, 516, 516}, 20, 0, 0},
};

const struct sensor *sensor_of_type(unsigned type)
{
    for (size_t i = 0; i < SENSOR_COUNT; i++)
        if (sensors[i].type == type)
            return &sensors[i];
    return NULL;
}

int64_t job_time_ns(const struct job_setup *setup)
{
    const struct sensor *sensor = sensor_of_type(setup->type);
    int64_t delay = (int64_t)setup->delay * TICK_NS, at_least_a_tick = MAX(delay, TICK_NS);
    switch (setup->job) {
    case JOB_WAKE:
    case JOB_SLEEP:
    case JOB_COMMAND:
        return WORD_NS;
    case JOB_LOOP:
        return WORD_NS + LOOP_NO_DEVICE * LOOP_COUNT_NS;
    case JOB_MOVE:
        return sensor ? MOVE_NS : TICK_NS;
    case JOB_ALT_MOVE:
        return sensor && sensor->family == FAMILY_FRAME_TRANSFER ? ALT_MOVE_NS : TICK_NS;
    case JOB_READ:
        if (sensor)
            return (int64_t)sensor_bytes(sensor) * PIXEL_NS;
        return setup->type == TYPE_DATA ? DATA_BYTE_NS : TICK_NS;
    case JOB_FLASH:
        return setup->type == TYPE_NULL ? TICK_NS : at_least_a_tick;
    case JOB_TOGGLE:
        return sensor ? at_least_a_tick : TICK_NS;
    case JOB_ADC16:
        if (setup->clamp || setup->firmware < FIRMWARE_WITH_EXACT_ADC16)
            return ADC16_CONVERSION_NS + delay;
        return MAX(delay + 3 * TICK_NS, ADC16_CONVERSION_NS);
    case JOB_ADC8:
        return ADC8_CONVERSION_NS + delay;
    case JOB_NULL:
        return 0;
    default:
        return at_least_a_tick;
    }
}

uint32_t job_stored_bytes(const struct job_setup *setup)
{
    const struct sensor *sensor = sensor_of_type(setup->type);
    switch (setup->job) {
    case JOB_READ:
        return sensor ? sensor_bytes(sensor) : setup->type == TYPE_DATA;
    case JOB_ADC16:
        return 2;
    case JOB_ADC8:
        return 1;
    case JOB_FAST_ADC:
        return setup->delay;
    default:
        return 0;
    }
}
