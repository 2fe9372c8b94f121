/* The LWDAQ driver: its registers, jobs, device types and timing. docs/lwdaq.md says which of
 * these facts are inferred. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A wide register has its high byte at the address given. */
enum driver_register {
    REG_HARDWARE_ID = 0,
    REG_STATUS = 1,
    REG_RECENT_BYTE = 2,
    REG_JOB = 3,
    REG_DEVICE_ADDRESS = 5,
    REG_DATA_ADDRESS_CLEAR = 11,
    REG_DEVICE_TYPE = 13,
    REG_DEVICE_ELEMENT = 15,
    REG_LOOP_TIMER = 17,
    REG_HARDWARE_VERSION = 18,
    REG_FIRMWARE_VERSION = 19,
    REG_DELAY = 20,        /* 4 bytes */
    REG_DATA_ADDRESS = 24, /* 4 bytes */
    REG_DEVICE_POWER = 29,
    REG_CLAMP = 31,
    REG_COMMAND = 32, /* 2 bytes */
    REG_REPEAT = 34,  /* 4 bytes */
    REG_CONFIGURATION_SWITCH = 40,
    REG_SOFTWARE_RESET = 41,
    REG_BASE = 42, /* 4 bytes, in a crate's interface */
    REG_RAM_PORTAL = 63,
    REG_COUNT = 64
};

enum driver_job {
    JOB_NULL,
    JOB_WAKE,
    JOB_MOVE,
    JOB_READ,
    JOB_FAST_TOGGLE,
    JOB_ALT_MOVE,
    JOB_FLASH,
    JOB_SLEEP,
    JOB_TOGGLE,
    JOB_LOOP,
    JOB_COMMAND,
    JOB_ADC16,
    JOB_ADC8,
    JOB_DELAY,
    JOB_COUNTER_TIMER,
    JOB_FAST_ADC,
    JOB_COUNT
};

enum device_type {
    TYPE_NULL,
    TYPE_LED,
    TYPE_TC255,
    TYPE_DATA,
    TYPE_KAF0400,
    TYPE_TC237,
    TYPE_ICX424,
    TYPE_ICX424Q,
    TYPE_KAF0261,
    TYPE_MULTISOURCE,
    TYPE_COUNT
};

/* Bit n of a command word, counted from 1 as the manuals do. */
#define DC(n) (1u << ((n)-1))

enum {
    WORD_LOOP_BACK = DC(7),
    WORD_WAKE = DC(8),
    TICK_NS = 125,
    LOOP_COUNT_NS = 25,
    LOOP_NO_DEVICE = 125,
    SOCKET_COUNT = 8,
    BRANCH_COUNT = 15,
    DEVICE_ADDRESSES = (SOCKET_COUNT + 1) * 16,
    BASE_STEP = 0x80000, /* between the base addresses that a driver's switches can set */
    ADC16_CONVERSION_NS = 10000,
    FIRMWARE_WITH_EXACT_ADC16 = 12,
    RAM_BYTES = 8 << 20, /* the most that a driver has */
};

#define VOLTS_PER_COUNT (20.0 / 65536)

/* An empty slot of a crate reads as all ones or all zeros. */
static inline bool is_driver_id(uint8_t id)
{
    return id != 0x00 && id != 0xff;
}

/* What decides how long a job runs and what it stores. */
struct job_setup {
    uint8_t job, type, firmware;
    bool clamp;
    uint32_t delay; /* ticks */
};

/* Each for one run; the repeat counter multiplies them. */
int64_t job_time_ns(const struct job_setup *setup);
uint32_t job_stored_bytes(const struct job_setup *setup);

/* In pixels, all four included. */
struct bounds {
    uint16_t left, top, right, bottom;
};

enum sensor_family { FAMILY_FRAME_TRANSFER, FAMILY_INTERLINE, FAMILY_FULL_FRAME };

struct sensor {
    enum device_type type;
    enum sensor_family family;
    uint16_t rows, columns;
    struct bounds usable;
    double pixel_um, x_offset_um, y_offset_um;
};

enum { SENSOR_COUNT = 6 };

/* In the same order; the names end with NULL. */
extern const struct sensor sensors[SENSOR_COUNT];
extern const char *const sensor_names[SENSOR_COUNT + 1];

/* NULL if the type is no image sensor. */
const struct sensor *sensor_of_type(unsigned type);

static inline uint32_t sensor_bytes(const struct sensor *sensor)
{
    return (uint32_t)sensor->rows * sensor->columns;
}
