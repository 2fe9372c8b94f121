/* Command words and levels of the devices that both an instrument and a device model know. */
#pragma once

#include "proto/driver.h"

/* Heads that measure resistive sensors between two reference resistors. */
enum rtd_kind { RTD_A2053, RTD_A2044, RTD_A3022, RTD_A2082, RTD_KINDS };

enum { RTD_MAX_ELEMENTS = 11, A2053_HEATER = DC(10) };

#define RTD_BOTTOM_DEGC 15.38
#define RTD_TOP_DEGC 25.69

struct rtd_head {
    uint16_t enable; /* set in every word, on a head that is a camera too */
    uint16_t bottom, top;
    unsigned element_count;
    uint16_t elements[RTD_MAX_ELEMENTS]; /* the bit that selects each */
};

/* In the same order; the names end with NULL. */
extern const struct rtd_head rtd_heads[RTD_KINDS];
extern const char *const rtd_head_names[RTD_KINDS + 1];

/* Input-output heads: two analog inputs, two references, and logic outputs. */
enum io_kind { IO_NONE, IO_A2057, IO_A2081, IO_KINDS };

enum { IO_INPUTS = 2 };

#define IO_REFERENCE_VOLTS 5.0

struct io_head {
    uint16_t zero_volts, five_volts, inputs[IO_INPUTS]; /* the words that select each */
    uint16_t sources;                                   /* all the bits of those */
    uint16_t high_gain;                                 /* 0 if it has none */
    uint8_t max_outputs, outputs_shift;
};

/* In the same order. The names end with NULL, and the first of each is empty. */
extern const struct io_head io_heads[IO_KINDS];
extern const char *const io_head_names[IO_KINDS + 1];

enum {
    A2057_INPUT_1 = DC(5),
    A2057_INPUT_2 = DC(6),
    A2057_ZERO_VOLTS = DC(9),
    A2057_FIVE_VOLTS = DC(10),
    A2057_HIGH_GAIN = DC(13),
    A2057_GAIN = 11,
    /* Its analog outputs are two serial converters, clocked by command words. */
    A2057_FIRST_DAC = DC(11),
    A2057_BOTH_DACS = DC(11) | DC(12),
    A2057_DAC_FRAME = DC(14),
    A2057_DAC_CLOCK = DC(15),
    A2057_DAC_DATA = DC(16),
    DAC_COUNT = 2,
    DAC_MAX_CODE = 255,
    DAC_FRAME_BITS = 16,
    DAC_CODE_SHIFT = 4, /* within the frame, whose other bits are 0 */
    DAC_WORDS = 2 * DAC_FRAME_BITS + 3,
};

/* The words that set an analog output, counted from 0, without the logic outputs. */
void a2057_dac_words(unsigned dac, uint8_t code, uint16_t words[DAC_WORDS]);

/* What a head's outputs are to be. Zeroed, it describes a device that has none. */
struct held_outputs {
    uint8_t head; /* enum io_kind */
    uint8_t logic;
    /* An analog output may last only while its head is awake, so such a head never sleeps. */
    bool keeps_awake, sends_codes;
    uint8_t codes[DAC_COUNT];
};

enum output { OUTPUT_NONE, OUTPUT_LOGIC, OUTPUT_DAC_1, OUTPUT_DAC_2 };

static inline uint8_t held_value(struct held_outputs held, enum output output)
{
    return output == OUTPUT_LOGIC ? held.logic : held.codes[output - OUTPUT_DAC_1];
}

/* The bits that every word to the head must have. */
static inline unsigned held_bits(struct held_outputs held)
{
    return (unsigned)held.logic << io_heads[held.head].outputs_shift |
           (held.keeps_awake ? WORD_WAKE : 0u);
}

/* A2065 inclinometer. The drive enables are active low. */
enum {
    A2065_SIGNAL = 0x0007,
    A2065_CENTRE = 3,
    A2065_X_DRIVE = 4,
    A2065_Y_DRIVE = 6,
    A2065_X_OFF = DC(4),
    A2065_Y_OFF = DC(5),
};

#define A2065_HERTZ (32768.0 / 28)

/* Cameras, light sources and data devices. */
enum {
    CAMERA_FIRST_SENSOR = DC(9),
    ICX_READ_PULSE = DC(1),
    ICX_SUBSTRATE = DC(6),
    ICX_EXPOSING = 0x0098,
    ICX_READY_TO_READ = 0x0088,
    CAMERA_FIRST_SOURCE = 10, /* sources count up from DC10 */
    CAMERA_SOURCES = 4,
    ICX_SOURCES = 6, /* an H-BCAM has two LED arrays besides */
    LED_SOURCES = 6,
    MULTISOURCE_SOURCES = 256, /* numbered from 0 */
    MULTISOURCE_POWER = 0x000f,
    DATA_TRANSMIT = DC(5),
    DATA_RECEIVE = DC(6),
};

static inline unsigned camera_sources(const struct sensor *sensor)
{
    return sensor->family == FAMILY_INTERLINE ? ICX_SOURCES : CAMERA_SOURCES;
}

/* The driver's own supply monitor, on socket 0. */
enum monitor_branch {
    MONITOR_GAIN,
    MONITOR_COMMON_MODE,
    MONITOR_FIRST_SUPPLY, /* current, then voltage, of +15 V, +5 V and -15 V */
    MONITOR_ZERO = 8,
    MONITOR_BRANCHES
};

#define MONITOR_REFERENCE_VOLTS 5.03
#define MONITOR_DIVIDER (490.0 / 100490)

struct monitored_supply {
    double shunt_ohms, divider;
};

enum { MONITORED_SUPPLIES = 3 };

static inline struct monitored_supply monitored_supply(unsigned index)
{
    static const struct monitored_supply supplies[MONITORED_SUPPLIES] = {
        {0.47, MONITOR_DIVIDER}, {0.235, MONITOR_DIVIDER}, {0.47, -MONITOR_DIVIDER * 486 / 489}};
    return supplies[index];
}
