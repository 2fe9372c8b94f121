/* A camera that looks at a coded chessboard, and tells which point of it is in view. */
#include "gateway/analysis/rasnik.h"

#include <string.h>

#include "gateway/lwdaq/instruments/cameras/expected.h"
#include "gateway/lwdaq/instruments/cameras/exposure.h"
#include "proto/rasnik_mask.h"

struct settings {
    struct exposure_settings exposure;
    struct rasnik_analysis analysis;
};

static bool parse_reference(const struct key_input *input, void *field)
{
    static const char *const words[] = {[REFERENCE_SENSOR] = "sensor",
                                        [REFERENCE_BOUNDS] = "bounds",
                                        [REFERENCE_CORNER] = "corner"};
    struct rasnik_reference *reference = field;
    for (reference->kind = 0; reference->kind < REFERENCE_GIVEN; reference->kind++)
        if (strcmp(input->text, words[reference->kind]) == 0)
            return true;

    double number;
    struct real_list place = {0};
    if (scan_real(input->text, &number) && !key_reals.parse(input, &place))
        return false;
    if (place.count != 2)
        return key_refuse(input,
                          "'%.70s' is no point of the sensor; write sensor, bounds, corner, or two "
                          "numbers in um, such as 1720 1220",
                          input->text);
    reference->u = place.items[0];
    reference->v = place.items[1];
    return true;
}

static const struct key_type key_reference = {sizeof(struct rasnik_reference),
                                              "`sensor`, `bounds`, `corner`, or two numbers",
                                              parse_reference};

static const struct key keys[] = {
    {NAMED_KEY("square", struct settings, analysis.square, key_real), .required = true, .min = 1,
     .max = 100000, .doc = "The side of a square of the mask, in um. A picture cannot reveal it"},
    {NAMED_KEY("orientation", struct settings, analysis.orientation, key_choice),
     CHOICES("auto", "1", "2", "3", "4"), .fallback = "auto",
     .doc = "Which way X and Y rise; see below"},
    {NAMED_KEY("reference", struct settings, analysis.reference, key_reference),
     .fallback = "sensor", .min = -100000, .max = 100000,
     .doc =
         "The point that `x` and `y` are given for: the middle of the sensor or of `bounds`, the "
         "sensor's top-left corner, or um to the right of and below that corner"},
    {NAMED_KEY("rotation", struct settings, analysis.rotation, key_real), .fallback = "0",
     .min = -1571, .max = 1571,
     .doc =
         "The mask's rough rotation in mrad. X is the axis nearest to it, so only a mask that is "
         "turned by about 45 degrees or more needs it"},
    EXPOSURE_KEYS("led", "1", "10ms", "1s"),
    {0},
};

static void describe(struct instrument_description *description)
{
    exposure_describe(description);
    declare_channel(description, "um", "x");
    declare_channel(description, "um", "y");
    declare_channel(description, "", "mag_x")->main = false;
    declare_channel(description, "", "mag_y")->main = false;
    declare_channel(description, "mrad", "rotation")->main = false;
    declare_channel(description, "um", "error")->main = false;
    declare_channel(description, "", "orientation")->main = false;
    const struct settings *settings = description->instrument->settings;
    declare_flashes(description, &settings->exposure.flash, 1);
}

static void analyse(const void *settings, const struct image *image, struct findings *findings)
{
    analyse_rasnik(&((const struct settings *)settings)->analysis, image, findings);
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    struct expected_picture *picture = &expectation->picture;
    expect_picture(instrument, expectation);
    expect_exposure(picture, &settings->exposure);
    picture->kind = PICTURE_MASK;
    picture->mask.square = settings->analysis.square;
    picture->mask.rotation = settings->analysis.rotation;
    picture->mask.orientation = settings->analysis.orientation;

    struct image frame = {.columns = picture->sensor->columns,
                          .rows = picture->sensor->rows,
                          .bounds = picture->bounds,
                          .traits = sensor_traits(&settings->exposure.camera)};
    struct image_point point = rasnik_reference_point(&settings->analysis.reference, &frame);
    picture->mask.right = point.column - frame.columns / 2.0;
    picture->mask.down = point.row - frame.rows / 2.0;
    for (uint32_t channel = RASNIK_X; channel <= RASNIK_Y; channel++)
        expect_position(expectation,
                        (struct expected_position){.high = MASK_SQUARES * picture->mask.square,
                                                   .scale = 1,
                                                   .channel = channel});
}

const struct instrument_type type_rasnik = {
    .name = "rasnik",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2044\nmask = 30000+sine(100 1e-5) 20000",
                .keys = "square = 120\nsource_type = head",
                .tolerance = 1},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .state_size = sizeof(struct exposure_state),
    .uses_pool = true,
    .has_fields = true,
    .describe = describe,
    .step = exposure_step,
    .analyse = analyse,
    .expect = expect,
};
