/* A BCAM, and the instruments that share its exposures, on sensors that misbehave as real ones do.
 */
#include <math.h>

#include "gateway/analysis/bcam.h"
#include "gateway/analysis/rasnik.h"
#include "gateway/base/text.h"
#include "tests/unit/rig.h"

#define EYE DRIVER "[device eye]\ndriver = d\nsocket = 5\nmodel = A2051\n"
#define BCAM "[instrument b]\ntype = bcam\ndriver = d\nsocket = 5\n"
#define CAMERA "[instrument c]\ntype = camera\ndriver = d\nsocket = 5\n"
#define PAIR "spots = 1234.5 987.6 2100 1500\n"
#define ONE_SPOT "spots = 1503 1007\n"
#define ONE_SOURCE "source_elements = 3\n"

static struct step measure_once(const char *format, ...) __attribute__((format(printf, 1, 2)));

static struct step measure_once(const char *format, ...)
{
    char text[1000];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    struct rig rig = rig_open(text);
    struct step step = measure(&rig);
    rig_close(&rig);
    return step;
}

static void assert_spot(const struct step *step, size_t spot, double x, double y)
{
    assert_near(step->readings[spot * SPOT_READINGS + SPOT_X].value, x, 0.5);
    assert_near(step->readings[spot * SPOT_READINGS + SPOT_Y].value, y, 0.5);
}

static enum quality quality_of(const struct step *step, size_t spot)
{
    return step->readings[spot * SPOT_READINGS].quality;
}

/* Black is 60, and each of `lit` is a column, a row and a count. */
static struct image *picture_of(const int (*lit)[3], size_t count)
{
    struct image *image = image_new(40, 40);
    memset(image->pixels, 60, image_size(image));
    image->traits.pixel_um = 10;
    for (size_t i = 0; i < count; i++)
        image->pixels[lit[i][1] * 40 + lit[i][0]] = (uint8_t)lit[i][2];
    return image;
}

static struct findings find_one_spot(struct image *image)
{
    struct bcam_analysis settings = {
        .spots = 1, .sources = 1, .threshold = {.amount = 10, .symbol = '#'}};
    struct findings findings = {0};
    analyse_bcam(&settings, image, NULL, &findings);
    marks_free(&findings.marks);
    image_release(image);
    return findings;
}

static void a_hot_pixel_is_no_spot_however_warm_its_neighbour(void **state)
{
    for (int warmth = 60; warmth <= 110; warmth += 2) {
        const int lit[][3] = {{20, 20, 110}, {20, 21, warmth}};
        assert_int_equal(find_one_spot(picture_of(lit, 2)).readings[0].quality, QUALITY_NO_SIGNAL);
    }
}

static void a_long_flash_shows_hot_pixels_but_no_dead_source(void **state)
{
    assert_near(measure_once(EYE CAMERA "exposure = 100ms\n").readings[2].value, 55, 1);
    struct step step = measure_once(EYE BCAM ONE_SOURCE "adjust_flash = yes\nflash_max = 1s\n");
    assert_int_equal(quality_of(&step, 0), QUALITY_NO_SIGNAL);
}

/* The second is not even, in the makers' arithmetic and on real pictures. */
static void a_threshold_of_a_half_is_rounded_as_the_makers_round_it(void **state)
{
    const int lit[][3] = {{20, 20, 105}, {21, 20, 80}, {22, 20, 66}};
    assert_string_equal(find_one_spot(picture_of(lit, 3)).line, "208.39 205.00 3 105 0.320 64");
    struct image_levels levels = {.mean = 57, .maximum = 92};
    assert_int_equal(
        threshold_counts(&(struct threshold){.amount = 10, .symbol = '#'}, &levels).level, 61);
}

static void a_bloom_is_never_good_and_far_off(void **state)
{
    uint32_t seed = 7;
    unsigned refused = 0;
    for (int run = 0; run < 60; run++) {
        unsigned full = 140 + next_random(&seed) % 50, size = 10 + next_random(&seed) % 20;
        double y = 1000 + next_random(&seed) % 10, excess = pow(1.04, run) * 0.7;
        struct step step = measure_once(
            EYE "spots = %u %g\nspot_size = %u\nfull = %u\nbrightness = %g\nnoise = 0.5\n" BCAM
                ONE_SOURCE,
            1500 + next_random(&seed) % 10, y, size, full, excess * (full - 40));
        refused += quality_of(&step, 0) == QUALITY_OUT_OF_RANGE;
        if (excess < 1 || quality_of(&step, 0) != QUALITY_OUT_OF_RANGE)
            assert_near(step.readings[SPOT_Y].value, y, excess < 1 ? 0.5 : 3);
    }
    assert_in_range(refused, 35, 50);
}

static void a_flat_or_long_spot_has_not_bloomed(void **state)
{
    for (int long_one = 0; long_one < 2; long_one++) {
        struct image *image = picture_of(NULL, 0);
        for (size_t i = 0; i < image_size(image); i++) {
            double across = (int)(i % 40) - 20, down = (int)(i / 40) - 20;
            double disc = fmin(fmax(7 - hypot(across, down), 0), 1);
            double ellipse = exp(-across * across / 3 - down * down / 50);
            image->pixels[i] = (uint8_t)lround(60 + 100 * (long_one ? ellipse : disc));
        }
        assert_near(find_one_spot(image).readings[SPOT_Y].value, 205, 0.01);
    }
}

static void adjustment_backs_off_from_a_bloom_and_stays_there(void **state)
{
    for (unsigned full = 110; full <= 200; full += 30) {
        char text[400];
        struct rig rig = rig_open(
            text_format(text, sizeof text,
                        EYE ONE_SPOT "spot_size = 12\nfull = %u\nbrightness = 900\n" BCAM ONE_SOURCE
                                     "adjust_flash = yes\n",
                        full));
        struct step first = measure(&rig), second = measure(&rig);
        assert_spot(&first, 0, 1503, 1007);
        assert_true(first.number < 8 && second.number == 1);
        assert_true(second.readings[SPOT_PEAK].value < full);
        rig_close(&rig);
    }
}

static void adjustment_aims_where_it_is_told(void **state)
{
    static const unsigned aims[][2] = {{65, 80}, {120, 130}, {200, 230}};
    for (size_t i = 0; i < ARRAY_LEN(aims); i++) {
        struct step step =
            measure_once(EYE ONE_SPOT BCAM ONE_SOURCE "adjust_flash = yes\naim_peak = %u %u\n",
                         aims[i][0], aims[i][1]);
        assert_in_range((unsigned)step.readings[SPOT_PEAK].value, aims[i][0], aims[i][1]);
    }
}

static void saturation_refuses_a_spot_and_limits_adjustment(void **state)
{
    struct step step = measure_once(EYE PAIR BCAM "saturation = 170\n");
    assert_true(quality_of(&step, 0) == QUALITY_OUT_OF_RANGE &&
                quality_of(&step, 1) == QUALITY_GOOD);
    step = measure_once(EYE PAIR BCAM "saturation = 120\nadjust_flash = yes\n");
    assert_spot(&step, 0, 1234.5, 987.6);
}

static void a_faint_spot_beside_a_bloom_may_be_its_glare(void **state)
{
    struct step step = measure_once(EYE PAIR "full = 150\nbrightness = 1500 30\n" BCAM);
    assert_int_equal(quality_of(&step, 1), QUALITY_OUT_OF_RANGE);
}

static void a_mask_that_blooms_is_refused_or_adjusted_away(void **state)
{
    for (unsigned brightness = 130; brightness <= 230; brightness += 50) {
        for (int adjust = 0; adjust < 2; adjust++) {
            struct step step = measure_once(
                EYE "mask = 30000 20000\nfull = 150\nmask_brightness = %u\n"
                    "[instrument r]\ntype = rasnik\ndriver = d\nsocket = 5\nsource_type = head\n"
                    "square = 120\nadjust_flash = %d\n",
                brightness, adjust);
            if (adjust)
                assert_near(step.readings[RASNIK_Y].value, 20000, 0.5);
            else
                assert_int_equal(step.readings[RASNIK_Y].quality, QUALITY_OUT_OF_RANGE);
        }
    }
}

static void spots_that_could_swap_are_not_good(void **state)
{
    static const char *const cases[] = {"spots = 2000 500 2008 1500\n" BCAM,
                                        "spots = 2000 500 1970 1500\n" BCAM "order = -x\n",
                                        "spots = 500 1000 2000 1004\n" BCAM "order = y\n",
                                        PAIR "brightness = 140 138\n" BCAM "order = brightness\n",
                                        PAIR "brightness = 140 135\n" BCAM "order = peak\n"};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct step step = measure_once(EYE "%s", cases[i]);
        assert_true(quality_of(&step, 0) == QUALITY_NO_SIGNAL &&
                    quality_of(&step, 1) == QUALITY_NO_SIGNAL);
    }
}

static void each_order_numbers_its_own_way(void **state)
{
    static const struct {
        const char *order;
        double first_x;
    } cases[] = {{"x", 500},     {"-x", 2500},   {"y", 1500},          {"-y", 500},
                 {"peak", 2500}, {"size", 2500}, {"brightness", 2500}, {"source", 1500}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct step step = measure_once(EYE "spots = 500 2000 1500 400 2500 1000\nsource_elements "
                                            "= 1 2 3\nbrightness = 60 90 140\n" BCAM
                                            "source_elements = 2 1 3\norder = %s\n",
                                        cases[i].order);
        assert_near(step.readings[SPOT_X].value, cases[i].first_x, 0.5);
    }
}

static void by_source_a_dead_laser_costs_only_its_own_spot(void **state)
{
    /* Source 4 is dead, and source 3 has a reflection. */
    struct step step =
        measure_once(EYE PAIR "source_elements = 3 3\nbrightness = 140 50\n" BCAM
                              "source_elements = 4 3\norder = source\nadjust_flash = yes\n");
    assert_int_equal(quality_of(&step, 0), QUALITY_NO_SIGNAL);
    assert_spot(&step, 1, 1234.5, 987.6);
}

static void by_source_spots_may_overlap_and_differ_greatly(void **state)
{
    struct step step =
        measure_once(EYE "spots = 1500 1000 1500 1020\nbrightness = 900 2\n" BCAM
                         "order = source\nadjust_flash = yes\nsubtract_background = yes\n");
    assert_spot(&step, 0, 1500, 1000);
    assert_spot(&step, 1, 1500, 1020);
}

static void by_source_a_steady_light_is_no_source(void **state)
{
    /* Source 4 is dead, and a glint shows whatever is flashed. */
    struct step step =
        measure_once(EYE "spots = 1234.5 987.6 600 700 600 700\nsource_elements = 3 3 4\n"
                         "brightness = 140 130\n" BCAM "order = source\n");
    assert_spot(&step, 0, 1234.5, 987.6);
    assert_int_equal(quality_of(&step, 1), QUALITY_NO_SIGNAL);
}

static void by_source_tracking_fetches_less_and_gives_the_same(void **state)
{
    struct rig rig = rig_open(EYE PAIR BCAM "order = source\ntrack = yes\n");
    struct step whole = measure(&rig);
    size_t fetched = rig.fetched;
    struct step banded = measure(&rig);
    assert_true(rig.fetched < fetched / 4);
    for (size_t i = 0; i < 2 * (size_t)SPOT_READINGS; i++)
        assert_near(banded.readings[i].value, whole.readings[i].value, 1e-9);
    rig_close(&rig);
}

static void a_factor_lengthens_one_flash_up_to_flash_max(void **state)
{
    struct step step = measure_once(EYE "spots = 505 505 2005 1005\nbrightness = 40\n" BCAM
                                        "source_elements = 3 4*2.5\n");
    assert_near(step.readings[SPOT_PEAK].value, 80, 0);
    assert_near(step.readings[SPOT_READINGS + SPOT_PEAK].value, 140, 0);
    step = measure_once(EYE "spots = 505 505\nbrightness = 20\n" BCAM
                            "source_elements = 3*100\nadjust_flash = yes\nflash_max = 10us\n");
    assert_near(step.readings[SPOT_PEAK].value, 60, 0);
}

static void a_multisource_has_256_sources_by_number_or_name(void **state)
{
    struct step step =
        measure_once(EYE "source = lamp\nspots = 500 500 1000 500 1500 500 2000 "
                         "500\nsource_elements = 0 17 200 255\n"
                         "[device lamp]\ndriver = d\nsocket = 8\nmodel = multisource\n" BCAM
                         "source_socket = 8\nsource_type = multisource\nsource_elements = P15 200 "
                         "b1 A0\norder = source\n");
    for (size_t spot = 0; spot < 4; spot++)
        assert_spot(&step, spot, 2000 - 500 * (double)spot, 500);
}

static void a_zero_loop_time_is_a_fault_only_of_a_tc255(void **state)
{
    assert_int_equal(measure_once(EYE PAIR "zero_loop = yes\n" BCAM).readings[0].quality,
                     QUALITY_NO_DEVICE);
    struct step step =
        measure_once(DRIVER "[device eye]\ndriver = d\nsocket = 5\nmodel = A3025\n" PAIR
                            "zero_loop = yes\n" BCAM "sensor = ICX424\n");
    assert_spot(&step, 0, 1234.5, 987.6);
}

static bool runs_toggle_job(const char *text)
{
    struct config *config = good_config(text);
    config_drop_entries(config); /* as a running gateway does */
    struct step step = {.config = config->instruments[0],
                        .settings = config->instruments[0]->settings};
    bool toggles = false;
    type_camera.step(&step);
    for (size_t i = 0; i < step.jobs.count; i++)
        toggles |= step.jobs.jobs[i].kind == DO_RUN && step.jobs.jobs[i].address == JOB_TOGGLE;
    jobs_free(&step.jobs);
    config_release(config);
    return toggles;
}

static void anti_blooming_is_off_on_a_head_known_for_a_bcam(void **state)
{
    assert_true(runs_toggle_job(DRIVER CAMERA));
    assert_false(runs_toggle_job(DRIVER CAMERA BCAM));
    assert_true(runs_toggle_job(DRIVER CAMERA "anti_blooming = yes\n" BCAM));
}

static void the_line_is_the_makers_by_either_sequence(void **state)
{
    static const char *const texts[] = {EYE PAIR BCAM, EYE PAIR BCAM "sequence = makers\n"};
    for (size_t i = 0; i < ARRAY_LEN(texts); i++) {
        struct rig rig = rig_open(texts[i]);
        char fields[RESULT_FIELDS_SIZE] = "";
        rig.fields = fields;
        measure(&rig);
        assert_string_equal(fields,
                            "1234.48 987.69 90 179 0.032 54 2100.00 1500.00 80 155 0.000 54");
        rig_close(&rig);
    }
}

/* The bearings were computed by the makers' program. */
static void bearings_come_from_the_latest_record_of_each_camera(void **state)
{
    static const char text[] =
        "\xef\xbb\xbfU1 20200131120000  -12.670  13.100 1.500  -1.300   2.100   1  75.100 "
        "3135.000\r\n"
        "U12 20240101000000 1 1 1 9 9 1 75 0\r\n\r\nOTHER damaged line of U1\r\n"
        "U1\t20200131120500  -20.650  13.100  -4.650  13.120   0.360\r\n"
        "U1 20190101000000 1 1 1 9 9 1 75 0\r\nU1 20190101000000 1 1 1 9 9 -2 50 0\r\n"
        " U1 20210101000000 -12.700 35.300 -81.500 0.500 -1.200 -2 50.200 8.000";
    struct bcam_calibration cameras[DIRECTION_COUNT];
    char fault[CALIBRATION_FAULT_SIZE];
    assert_true(find_bcam_calibrations(text, "U1", cameras, fault));
    struct bearing front = bearing_of(&cameras[DIRECTION_FRONT], 2047.85, 1175.21);
    struct bearing rear = bearing_of(&cameras[DIRECTION_REAR], 3000, 1500);
    assert_near(front.x, 3.06150, 1e-5);
    assert_near(front.y, 1.47483, 1e-5);
    assert_near(rear.x, 8.73465, 1e-5);
    assert_near(rear.y, 7.18061, 1e-5);
    assert_false(find_bcam_calibrations(text, "OTHER", cameras, fault));
    assert_non_null(strstr(fault, "line 4 "));
}

/* The spot jumps 300 um, and a reflection then lies where it was. */
static void tracking_does_not_take_a_reflection_for_its_spot(void **state)
{
    static const char *const orders[] = {"x", "source"};
    for (int reflection = 15; reflection <= 90; reflection += 15) {
        char text[600];
        struct rig rig = rig_open(
            text_format(text, sizeof text,
                        EYE "spots = 1500 1000 1500 700 2500 2000\nsource_elements = 3 3 4\n"
                            "brightness = 140 %d 140\n" BCAM "track = yes\norder = %s\n",
                        reflection, orders[reflection % 2]));
        struct rig moved = rig_open(
            text_format(text, sizeof text,
                        EYE "spots = 1500 1300 1500 1000 2500 2000\nsource_elements = 3 3 4\n"
                            "brightness = 140 %d 140\n" BCAM "track = yes\norder = %s\n",
                        reflection, orders[reflection % 2]));
        measure(&rig);
        size_t whole = rig.fetched;
        struct step step = measure(&rig);
        assert_spot(&step, 0, 1500, 1000);
        assert_true(rig.fetched < whole / 4);

        memcpy(moved.state, rig.state, type_bcam.state_size);
        step = measure(&moved);
        assert_spot(&step, 0, 1500, 1300);
        measure(&moved);
        assert_true(moved.fetched < whole / 4);
        rig_close(&moved);
        rig_close(&rig);
    }
}

static void tracking_keeps_up_with_a_faint_noisy_spot_that_drifts(void **state)
{
    static const char *const thresholds[] = {"10 #", "50 %"};
    for (size_t i = 0; i < ARRAY_LEN(thresholds); i++) {
        char text[500];
        struct rig rig = rig_open(text_format(
            text, sizeof text,
            EYE "spots = 1500+sine(30 0.1) 1000+sine(10 0.13)\nbrightness = 40\nnoise = 0.5\n" BCAM
                ONE_SOURCE "track = yes\nthreshold = \"%s\"\n",
            thresholds[i]));
        measure(&rig);
        size_t whole = rig.fetched;
        for (int reading = 0; reading < 19; reading++) {
            rig.time += 200 * MILLISECOND;
            struct step step = measure(&rig);
            assert_int_equal(quality_of(&step, 0), QUALITY_GOOD);
            assert_true(rig.fetched < whole / 4);
        }
        rig_close(&rig);
    }
}

static void the_line_keeps_a_sound_spot_beside_a_dead_laser(void **state)
{
    static const struct {
        const char *text, *line;
    } cases[] = {
        {EYE "spots = 1234.5 987.6\n" BCAM, "1234.48 987.69 90 179 0.032 54 -1 -1 0 0 0 54"},
        {EYE "spots = 1234.5 987.6\n" BCAM "source_elements = 4 3\norder = -x\n",
         "1234.48 987.69 90 179 0.032 54 -1 -1 0 0 0 54"},
        {EYE "spots = 1234.5 987.6\n" BCAM "saturation = 150\n", "-1 -1 0 0 0 54 -1 -1 0 0 0 54"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct rig rig = rig_open(cases[i].text);
        char fields[RESULT_FIELDS_SIZE] = "";
        rig.fields = fields;
        struct step step = measure(&rig);
        assert_string_equal(fields, cases[i].line);
        assert_int_equal(quality_of(&step, 0), QUALITY_NO_SIGNAL);
        assert_int_equal(quality_of(&step, 1), QUALITY_NO_SIGNAL);
        rig_close(&rig);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_hot_pixel_is_no_spot_however_warm_its_neighbour),
        cmocka_unit_test(a_long_flash_shows_hot_pixels_but_no_dead_source),
        cmocka_unit_test(a_threshold_of_a_half_is_rounded_as_the_makers_round_it),
        cmocka_unit_test(a_bloom_is_never_good_and_far_off),
        cmocka_unit_test(a_flat_or_long_spot_has_not_bloomed),
        cmocka_unit_test(adjustment_backs_off_from_a_bloom_and_stays_there),
        cmocka_unit_test(adjustment_aims_where_it_is_told),
        cmocka_unit_test(saturation_refuses_a_spot_and_limits_adjustment),
        cmocka_unit_test(a_faint_spot_beside_a_bloom_may_be_its_glare),
        cmocka_unit_test(a_mask_that_blooms_is_refused_or_adjusted_away),
        cmocka_unit_test(spots_that_could_swap_are_not_good),
        cmocka_unit_test(each_order_numbers_its_own_way),
        cmocka_unit_test(by_source_a_dead_laser_costs_only_its_own_spot),
        cmocka_unit_test(by_source_spots_may_overlap_and_differ_greatly),
        cmocka_unit_test(by_source_a_steady_light_is_no_source),
        cmocka_unit_test(by_source_tracking_fetches_less_and_gives_the_same),
        cmocka_unit_test(a_factor_lengthens_one_flash_up_to_flash_max),
        cmocka_unit_test(a_multisource_has_256_sources_by_number_or_name),
        cmocka_unit_test(a_zero_loop_time_is_a_fault_only_of_a_tc255),
        cmocka_unit_test(anti_blooming_is_off_on_a_head_known_for_a_bcam),
        cmocka_unit_test(the_line_is_the_makers_by_either_sequence),
        cmocka_unit_test(bearings_come_from_the_latest_record_of_each_camera),
        cmocka_unit_test(tracking_does_not_take_a_reflection_for_its_spot),
        cmocka_unit_test(tracking_keeps_up_with_a_faint_noisy_spot_that_drifts),
        cmocka_unit_test(the_line_keeps_a_sound_spot_beside_a_dead_laser),
    };
    return RUN_TESTS(tests);
}
