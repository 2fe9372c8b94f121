/* What an instrument needs of its head in order to read good. Its type states this, and
 * `--simulate` makes a stand-in for the head from it. */
#pragma once

#include "gateway/config/driver.h"

enum { MAX_EXPECTED_INPUTS = KEY_MAX_ITEMS, NO_CHANNEL = MAX_CHANNELS };

/* What a head can sense, and the part of that which is usual. */
struct input_range {
    double low, high, usual_low, usual_high;
};

#define EXPECTED_DEGC ((struct input_range){-5, 50, 18, 24})
#define EXPECTED_VOLTS(max) \
    ((struct input_range){-0.98 * (max), 0.98 * (max), 0.05 * (max), 0.45 * (max)})

struct expected_input {
    /* Its place in the model's `values`, from 1; or the command word that selects it, if the
     * instrument names no `head`. */
    uint32_t number;
    const char *key; /* or else another key of the model, which takes one number */
    struct input_range range;
    uint32_t channel;     /* of the instrument, whose curve and limits it should suit */
    double scale, offset; /* from the input to that channel's raw value */
};

/* One coordinate of what a picture shows. The loader narrows it to what suits its channel's table
 * and limits. */
struct expected_position {
    double low, high;     /* in pixels; for a mask, in um on the mask */
    double scale, offset; /* from those to the channel's raw value */
    uint32_t channel;
};

enum { MAX_EXPECTED_POSITIONS = 32 };

struct expected_picture {
    enum { PICTURE_NONE, PICTURE_DARK, PICTURE_SPOTS, PICTURE_MASK, PICTURE_WIRE } kind;
    const struct sensor *sensor;
    uint32_t element; /* which sensor of the head; 0 is both */
    struct bounds bounds;
    uint8_t flashed[KEY_MAX_ITEMS]; /* the light sources, in turn */
    uint8_t flashed_count;
    bool one_by_one;         /* each source has a picture of its own */
    double background, peak; /* in counts */
    struct {
        uint32_t count;
        double dimmest; /* as a share of the brightest */
        double size;    /* the largest standard deviation, in pixels */
        enum { NO_AXIS, AXIS_X, AXIS_Y } numbered_along;
    } spots;
    struct {
        double square, rotation;
        uint32_t orientation; /* 0: any */
        double right, down;   /* of the point that is read, in pixels from the sensor's middle */
    } mask;
    /* x and y of each spot or of the mask; or the wire's left and right edge in each camera. */
    uint32_t position_count;

    /* Set by the loader. */
    const struct expected_position *positions; /* NULL if it narrowed none */
    struct device_location light_source;
    uint64_t seed;
    struct expected_picture *next; /* of the same head */
};

struct expectation {
    struct expected_input inputs[MAX_EXPECTED_INPUTS];
    size_t input_count;
    uint32_t head_inputs; /* how many the head has */
    struct expected_picture picture;
    struct expected_position positions[MAX_EXPECTED_POSITIONS];
};

static inline struct expected_input *expect_input(struct expectation *expectation, size_t channel,
                                                  uint32_t number, struct input_range range)
{
    struct expected_input *input = &expectation->inputs[expectation->input_count++];
    *input = (struct expected_input){
        .number = number, .range = range, .channel = (uint32_t)channel, .scale = 1};
    return input;
}

static inline void expect_position(struct expectation *expectation,
                                   struct expected_position position)
{
    expectation->positions[expectation->picture.position_count++] = position;
}
