/* The Rasnik analysis, on pictures whose truth is known. */
#include <math.h>
#include <string.h>

#include "gateway/analysis/rasnik.h"
#include "proto/rasnik_mask.h"
#include "tests/unit/rig.h"
#include "tests/unit/tunnel.h"

static const struct rasnik_analysis usual = {.square = 120};

/* It releases the image, and frees the marks. */
static struct findings analysed(struct image *image, struct rasnik_analysis settings)
{
    struct findings findings = {0};
    analyse_rasnik(&settings, image, &findings);
    marks_free(&findings.marks);
    image_release(image);
    return findings;
}

static double value(const struct findings *findings, enum rasnik_reading reading)
{
    assert_null(findings->cause);
    assert_int_equal(findings->readings[reading].quality, QUALITY_GOOD);
    return findings->readings[reading].value;
}

static double miss(const struct findings *findings, const struct mask_view *truth)
{
    return hypot(value(findings, RASNIK_X) - truth->x, value(findings, RASNIK_Y) - truth->y);
}

static void assert_refused(struct image *image, struct rasnik_analysis settings, const char *why)
{
    struct findings findings = analysed(image, settings);
    for (int reading = RASNIK_X; reading <= RASNIK_ORIENTATION; reading++)
        assert_int_equal(findings.readings[reading].quality, QUALITY_NO_SIGNAL);
    assert_string_equal(findings.line, "");
    if (!strstr(findings.cause, why))
        fail_msg("the cause is \"%s\", not \"%s\"", findings.cause, why);
}

/* The most significant bit follows the pivot: column 45 spells 5, and row 1170 spells 130. */
static void the_code_is_plain_binary(void **state)
{
    char column[10] = "", row[10] = "";
    for (int place = 0; place < MASK_PERIOD; place++) {
        column[place] = mask_is_inverted(45, 1170 + place) ? '1' : '0';
        row[place] = mask_is_inverted(45 + place, 1170) ? '1' : '0';
    }
    assert_string_equal(column, "100000101");
    assert_string_equal(row, "110000010");
    assert_false(mask_is_inverted(46, 1171));
}

static void tunnel_pictures_are_solved_with_an_honest_error(void **state)
{
    enum { PICTURES = 50 };
    uint32_t seed = 14;
    int refused = 0;
    double squares = 0, errors = 0;
    for (int i = 0; i < PICTURES; i++) {
        struct tunnel tunnel = tunnel_random(&seed);
        struct findings findings = analysed(tunnel_picture(&tunnel), usual);
        refused += findings.cause != NULL;
        if (findings.cause)
            continue;
        assert_near(miss(&findings, &tunnel.view), 0, 3 * value(&findings, RASNIK_ERROR));
        assert_near(value(&findings, RASNIK_MAG_X), tunnel.view.magnification, 5e-4);
        assert_near(value(&findings, RASNIK_MAG_Y), tunnel.view.magnification, 5e-4);
        assert_near(value(&findings, RASNIK_ROTATION), tunnel.view.rotation, 0.5);
        assert_near(value(&findings, RASNIK_ORIENTATION), tunnel.view.orientation, 0);
        squares += pow(miss(&findings, &tunnel.view), 2);
        errors += pow(value(&findings, RASNIK_ERROR), 2);
    }
    assert_in_range(refused, 0, 1);
    assert_near(sqrt(squares / PICTURES), 0, 0.2);
    assert_near(sqrt(errors / PICTURES), 0, 0.4);
}

static void extreme_views_are_solved(void **state)
{
    static const struct {
        double x, magnification, rotation, blur;
    } views[] = {{32535, 0.22, 0, 5},
                 {32535, 1.7, -30, 40},
                 {32535, 0.6, 770, 10},
                 {2400, 0.75, 0, 10},
                 {274000, 0.75, -500, 10}};
    for (size_t i = 0; i < ARRAY_LEN(views); i++) {
        struct tunnel tunnel = tunnel_ideal();
        tunnel.view.x = views[i].x;
        tunnel.view.magnification = views[i].magnification;
        tunnel.view.rotation = views[i].rotation;
        tunnel.view.blur = views[i].blur;
        struct findings findings = analysed(tunnel_picture(&tunnel), usual);
        assert_near(miss(&findings, &tunnel.view), 0, 0.3);
        assert_near(value(&findings, RASNIK_ROTATION), tunnel.view.rotation, 0.1);
    }
}

/* Every edge then falls at the same place within its pixel, so errors of sampling add up. */
static void a_grid_in_line_with_the_pixels_has_an_honest_error(void **state)
{
    for (int pitch = 6; pitch <= 12; pitch += 2) {
        struct tunnel tunnel = tunnel_ideal();
        tunnel.view.rotation = 0;
        tunnel.view.blur = 5;
        tunnel.view.magnification = pitch / 12.0;
        struct findings findings = analysed(tunnel_picture(&tunnel), usual);
        assert_near(miss(&findings, &tunnel.view), 0,
                    fmin(2 * value(&findings, RASNIK_ERROR), 0.4));
    }
}

/* Its edges are far stronger than the chessboard, and it has hot pixels. */
static void a_bright_bar_across_a_faint_mask_does_no_harm(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.contrast = 12;
    tunnel.view.blur = 20;
    struct image *image = tunnel_picture(&tunnel);
    uint32_t seed = 5;
    for (size_t row = 0; row < image->rows; row++) {
        memset(image->pixels + row * image->columns + 110, 160, 80);
        image->pixels[row * image->columns + next_random(&seed) % image->columns] = 250;
    }
    struct findings findings = analysed(image, usual);
    assert_near(miss(&findings, &tunnel.view), 0, fmin(3 * value(&findings, RASNIK_ERROR), 1));
}

static void the_rough_rotation_says_which_axis_is_x(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.view.rotation = 1500;
    struct findings findings =
        analysed(tunnel_picture(&tunnel), (struct rasnik_analysis){120, .rotation = 1571});
    assert_near(miss(&findings, &tunnel.view), 0, 0.1);
    assert_near(value(&findings, RASNIK_ROTATION), 1500, 0.1);

    findings = analysed(tunnel_picture(&tunnel), usual);
    assert_near(value(&findings, RASNIK_X), tunnel.view.y, 0.1);
    assert_near(value(&findings, RASNIK_ROTATION), 1500 - 500 * M_PI, 0.1);

    tunnel.view.rotation = 783;
    assert_refused(tunnel_picture(&tunnel), usual, "45 degrees");
}

static void the_reference_moves_the_result_and_its_error(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.view.rotation = 50;
    tunnel.noise = 4;
    double cosine = cos(0.05) / 0.75, sine = sin(0.05) / 0.75;
    struct findings middle = analysed(tunnel_picture(&tunnel), usual);
    struct findings corner = analysed(
        tunnel_picture(&tunnel), (struct rasnik_analysis){120, .reference = {REFERENCE_CORNER}});
    assert_near(value(&corner, RASNIK_X), tunnel.view.x - 1720 * cosine + 1220 * sine, 0.5);
    assert_near(value(&corner, RASNIK_Y), tunnel.view.y + 1720 * sine + 1220 * cosine, 0.5);
    assert_true(value(&corner, RASNIK_ERROR) > 1.5 * value(&middle, RASNIK_ERROR));
}

static struct image *drawn(int (*level)(int column, int row, uint32_t *seed))
{
    struct image *image = image_new(244, 344);
    image->traits.pixel_um = 10;
    uint32_t seed = 1;
    for (int i = 0; i < 244 * 344; i++)
        image->pixels[i] = (uint8_t)level(i % 344, i / 344, &seed);
    return image;
}

static int black(int column, int row, uint32_t *seed)
{
    return 0;
}

static int noise(int column, int row, uint32_t *seed)
{
    return (int)(next_random(seed) % 256);
}

static int stripes(int column, int row, uint32_t *seed)
{
    return 50 + column / 9 % 2 * 100 + (int)(next_random(seed) % 3);
}

static int chessboard(int column, int row, uint32_t *seed)
{
    return 50 + (column / 9 + row / 9) % 2 * 100 + (int)(next_random(seed) % 3);
}

static void what_is_no_mask_is_refused(void **state)
{
    assert_refused(drawn(black), usual, "no Rasnik mask");
    assert_refused(drawn(noise), usual, "no Rasnik mask");
    assert_refused(drawn(stripes), usual, "no Rasnik mask");
    assert_refused(drawn(chessboard), usual, "no code");
    assert_refused(drawn(chessboard), (struct rasnik_analysis){120, .orientation = 1}, "no code");
}

/* The lower half of the picture is from another moment. */
static void parts_that_disagree_are_refused(void **state)
{
    static const struct {
        double squares, magnification;
    } others[] = {{0.15, 0.75}, {0.5, 0.75}, {1, 0.75}, {2, 0.75},
                  {18, 0.75},   {576, 0.75}, {0, 0.6}};
    struct tunnel tunnel = tunnel_ideal();
    struct image *upper = tunnel_picture(&tunnel);
    for (size_t i = 0; i < ARRAY_LEN(others); i++) {
        struct tunnel moved = tunnel;
        moved.view.x += 120 * others[i].squares;
        moved.view.magnification = others[i].magnification;
        struct image *torn = tunnel_picture(&moved);
        memcpy(torn->pixels, upper->pixels, image_size(torn) / 2);
        assert_refused(torn, usual, "disagree");
    }
    image_release(upper);
}

enum part { LOWER_HALF, RIGHT_HALF, BEYOND_DIAGONAL, QUADRANT, CORNER };

static bool is_within(enum part part, int column, int row)
{
    bool within[] = {[LOWER_HALF] = row >= 122,
                     [RIGHT_HALF] = column >= 172,
                     [BEYOND_DIAGONAL] = column * 244 > row * 344,
                     [QUADRANT] = row >= 122 && column >= 172,
                     [CORNER] = row >= 144 && column >= 204};
    return within[part];
}

/* In one part of the picture, the mask has moved along X. */
static struct image *spliced(struct tunnel tunnel, enum part part, double squares)
{
    struct image *image = tunnel_picture(&tunnel);
    tunnel.view.x += 120 * squares;
    struct image *moved = tunnel_picture(&tunnel);
    for (int i = 0; i < 244 * 344; i++)
        if (is_within(part, i % 344, i / 344))
            image->pixels[i] = moved->pixels[i];
    image_release(moved);
    return image;
}

static void a_jump_is_refused_in_any_part(void **state)
{
    static const double jumps[] = {0.05, 0.1, 0.35};
    uint32_t seed = 21;
    for (enum part part = LOWER_HALF; part <= QUADRANT; part++)
        for (size_t i = 0; i < ARRAY_LEN(jumps); i++) {
            struct tunnel tunnel = tunnel_random(&seed);
            tunnel.hidden = 0;
            assert_refused(spliced(tunnel, part, jumps[i]), usual, "disagree");
        }
}

static void a_quadrant_that_matches_no_tile_is_not_taken_for_hidden(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.view.magnification = 1.05;
    for (int hundredths = 30; hundredths <= 40; hundredths += 5)
        assert_refused(spliced(tunnel, QUADRANT, hundredths / 100.0), usual, "disagree");
}

static void a_slight_jump_shows_in_the_error(void **state)
{
    const double jump = 0.015;
    struct tunnel tunnel = tunnel_ideal();
    tunnel.contrast = 20;
    struct findings findings = analysed(spliced(tunnel, LOWER_HALF, jump), usual);
    assert_near(miss(&findings, &tunnel.view), 0, 3 * value(&findings, RASNIK_ERROR));
    tunnel.view.x += 120 * jump;
    assert_near(miss(&findings, &tunnel.view), 0, 3 * value(&findings, RASNIK_ERROR));
}

/* The squares are all in step, and only a few of the code tell the parts apart. */
static void a_corner_with_another_code_is_refused(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    for (int pitch = 7; pitch <= 9; pitch++)
        for (int periods = 4; periods <= 64; periods *= 4) {
            tunnel.view.magnification = pitch / 12.0;
            assert_refused(spliced(tunnel, CORNER, MASK_PERIOD * periods), usual, "disagree");
        }
}

static bool is_good_and_wrong(const struct tunnel *tunnel)
{
    struct findings findings = analysed(tunnel_picture(tunnel), usual);
    return !findings.cause && miss(&findings, &tunnel->view) > 3 * value(&findings, RASNIK_ERROR);
}

static void a_reflection_is_refused_or_shows_in_the_error(void **state)
{
    uint32_t seed = 31;
    int wrong = 0;
    for (int i = 0; i < 20; i++) {
        struct tunnel tunnel = tunnel_random(&seed);
        double reflectance = uniform(&seed, 0.15, 0.8);
        tunnel_reflect(&tunnel, reflectance, uniform(&seed, 200, 2000), &seed);
        wrong += is_good_and_wrong(&tunnel);
    }
    assert_in_range(wrong, 0, 1);
}

static void a_bright_reflection_is_named_and_a_faint_one_is_measured(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.reflection = tunnel.view;
    tunnel.reflection.x += 120 * 4.3;
    tunnel.reflection.y += 120 * 3;
    tunnel.reflectance = 0.3;
    assert_refused(tunnel_picture(&tunnel), usual, "reflection");

    tunnel.reflectance = 0.07;
    struct findings findings = analysed(tunnel_picture(&tunnel), usual);
    assert_true(miss(&findings, &tunnel.view) > 1);
    assert_near(miss(&findings, &tunnel.view), 0, 3 * value(&findings, RASNIK_ERROR));
}

/* The rows above the slip are the right ones, however few they are. */
static void a_slip_of_the_readout_gives_no_wrong_value(void **state)
{
    static const int rows[] = {6, 12, 20, 32, 120, 230}, slips[] = {1, -2, 3};
    uint32_t seed = 41;
    for (size_t i = 0; i < ARRAY_LEN(rows) * ARRAY_LEN(slips); i++) {
        struct tunnel tunnel = tunnel_random(&seed);
        tunnel.hidden = 0;
        tunnel.slip_row = rows[i / ARRAY_LEN(slips)];
        tunnel.slip_columns = slips[i % ARRAY_LEN(slips)];
        if (is_good_and_wrong(&tunnel))
            fail_msg("a slip of %d at row %d", tunnel.slip_columns, tunnel.slip_row);
    }
}

/* Row 0 has no picture, so a slip can show from row 2 on. */
static void a_slip_in_the_first_rows_or_just_above_the_bounds_gives_no_wrong_value(void **state)
{
    static const struct {
        int top, slip_row;
    } cases[] = {{1, 2}, {2, 2}, {2, 3}, {4, 2}, {20, 19}};
    static const int slips[] = {1, -2, 3, -1};
    uint32_t seed = 43;
    for (size_t i = 0; i < ARRAY_LEN(cases) * ARRAY_LEN(slips); i++) {
        struct tunnel tunnel = tunnel_random(&seed);
        tunnel.hidden = 0;
        tunnel.slip_row = cases[i / ARRAY_LEN(slips)].slip_row;
        tunnel.slip_columns = slips[i % ARRAY_LEN(slips)];
        struct image *image = tunnel_picture(&tunnel);
        image->bounds.top = (uint16_t)cases[i / ARRAY_LEN(slips)].top;
        struct findings findings = analysed(image, usual);
        if (!findings.cause)
            assert_near(miss(&findings, &tunnel.view), 0, 3 * value(&findings, RASNIK_ERROR));
    }
}

static void what_is_no_mask_above_the_bounds_is_not_taken_for_a_slip(void **state)
{
    uint32_t seed = 47;
    for (int i = 0; i < 6; i++) {
        struct tunnel tunnel = tunnel_ideal();
        struct image *image = tunnel_picture(&tunnel);
        image->bounds.top = (uint16_t)(2 + 3 * i);
        for (int at = 0; at < image->bounds.top * image->columns; at++)
            image->pixels[at] = (uint8_t)(i % 2 ? next_random(&seed) : 0);
        struct findings findings = analysed(image, usual);
        assert_near(miss(&findings, &tunnel.view), 0, 0.3);
        assert_near(value(&findings, RASNIK_ERROR), 0, 0.5);
    }
}

/* In these pictures, noise looks like a slip at some row. */
static void noise_is_not_refused_as_a_slip(void **state)
{
    uint32_t seed = 99;
    for (int i = 0; i <= 140; i++) {
        struct tunnel tunnel = tunnel_random(&seed);
        tunnel.contrast = uniform(&seed, 6, 20);
        tunnel.noise = uniform(&seed, 1.5, 5);
        if (i != 15 && i != 109 && i != 114 && i != 140)
            continue;
        struct findings findings = analysed(tunnel_picture(&tunnel), usual);
        assert_null(findings.cause);
        assert_near(miss(&findings, &tunnel.view), 0, 3);
    }
}

static struct tunnel one_pivot(void)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.view.x = 120 * (9 * 37 + 0.5);
    tunnel.view.y = 120 * (9 * 150 + 0.5);
    tunnel.view.magnification = 1.9;
    tunnel.view.orientation = 3;
    return tunnel;
}

static void one_pivot_needs_the_orientation(void **state)
{
    struct tunnel tunnel = one_pivot();
    assert_refused(tunnel_picture(&tunnel), usual, "`orientation` must be set");
    struct findings findings =
        analysed(tunnel_picture(&tunnel), (struct rasnik_analysis){120, .orientation = 3});
    assert_near(miss(&findings, &tunnel.view), 0, 0.1);
}

/* One code column is in view, and no code row. Any of its inverted squares could pass for a pivot.
 */
static void no_pivot_is_refused(void **state)
{
    for (int word = 1; word < MASK_WORDS; word += 63) {
        struct tunnel tunnel = one_pivot();
        tunnel.view.x = 120 * (9 * word + 0.5);
        tunnel.view.y += 120 * 4.5;
        tunnel.view.magnification = 2.5;
        assert_refused(tunnel_picture(&tunnel), (struct rasnik_analysis){120, .orientation = 3},
                       "");
    }
}

/* With one pivot in view some bits are seen only once. A speck darkens one of those. */
static void dust_on_a_bit_is_not_read_as_the_bit(void **state)
{
    for (int squares_down = 1; squares_down <= 4; squares_down++) {
        struct tunnel tunnel = one_pivot();
        tunnel.view.rotation = 0;
        tunnel.dust[0] = (struct speck){171.5, 121.5 + 22.8 * squares_down, 9, 1};
        struct findings findings =
            analysed(tunnel_picture(&tunnel), (struct rasnik_analysis){120, .orientation = 3});
        if (!findings.cause)
            assert_near(miss(&findings, &tunnel.view), 0, 0.5);
    }
}

static void a_wrong_orientation_is_refused(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    for (unsigned orientation = 2; orientation <= MASK_ORIENTATIONS; orientation++)
        assert_refused(tunnel_picture(&tunnel),
                       (struct rasnik_analysis){120, orientation, .rotation = 0},
                       "configured orientation");
}

static void any_bounds_are_safe(void **state)
{
    struct tunnel tunnel = tunnel_ideal();
    tunnel.view.magnification = 0.4;
    struct image *image = tunnel_picture(&tunnel);
    uint32_t seed = 3;
    int solved = 0;
    for (int i = 0; i < 80; i++) {
        uint16_t columns = (uint16_t)(next_random(&seed) % 170), left = 343 - columns;
        uint16_t rows = (uint16_t)(next_random(&seed) % 120), top = 243 - rows;
        image->bounds = (struct bounds){left, top, 343, 243};
        struct findings findings = analysed(image_retain(image), usual);
        solved += !findings.cause;
        if (!findings.cause)
            assert_near(miss(&findings, &tunnel.view), 0, 4 * value(&findings, RASNIK_ERROR));
    }
    assert_in_range(solved, 10, 70);
    image_release(image);
}

static void the_marks_name_each_pivot(void **state)
{
    struct tunnel tunnel = one_pivot();
    struct image *image = tunnel_picture(&tunnel);
    struct findings findings = {0};
    analyse_rasnik(&(struct rasnik_analysis){120, .orientation = 3}, image, &findings);
    int counts[MARK_LABEL + 1] = {0};
    for (const struct mark *mark = findings.marks.items;
         mark < findings.marks.items + findings.marks.count; mark++) {
        counts[mark->kind]++;
        if (mark->kind == MARK_LABEL)
            assert_string_equal(mark->text, "37,150");
    }
    assert_int_equal(counts[MARK_LINE], 4);
    assert_int_equal(counts[MARK_LABEL], 1);
    assert_int_equal(counts[MARK_CROSS], 1);
    marks_free(&findings.marks);
    image_release(image);
}

#define SITE(device_keys, instrument_keys)                                                        \
    "[driver d]\naddress = sim\n[device light]\ndriver = d\nsocket = 7\nmodel = A2045\n"          \
    "[device eye]\ndriver = d\nsocket = 6\nmodel = camera\nmask = 50000 70000\nnoise = 1\n"       \
    "mask_source = light\n" device_keys "[instrument r]\ntype = rasnik\ndriver = d\nsocket = 6\n" \
    "square = 120\n" instrument_keys

static void the_instrument_measures_the_simulated_mask(void **state)
{
    static const char *const sites[] = {
        SITE("mask_orientation = 4\nmask_rotation = -20\n", "source_socket = 7\n"),
        SITE("sensor = ICX424\nmask_brightness = 3000\nambient = 500\n",
             "source_socket = 7\nsensor = ICX424\nadjust_flash = yes\nsubtract_background = yes\n"
             "reference = 2590 1924\n"),
    };
    for (size_t i = 0; i < ARRAY_LEN(sites); i++) {
        struct rig rig = rig_open(sites[i]);
        struct step step = measure(&rig);
        assert_near(step.readings[RASNIK_X].value, 50000, 0.1);
        assert_near(step.readings[RASNIK_Y].value, 70000, 0.1);
        assert_near(step.readings[RASNIK_MAG_X].value, 0.75, 1e-4);
        assert_int_equal(step.readings[RASNIK_ORIENTATION].quality, QUALITY_GOOD);
        rig_close(&rig);
    }
}

/* Light that spills down the columns moves Y. */
static void a_slight_bloom_shows_in_the_error(void **state)
{
    double most = 0;
    for (int brightness = 110; brightness <= 126; brightness += 4) {
        char site[500];
        snprintf(site, sizeof site,
                 SITE("full = 150\nmask_brightness = %d\n", "source_socket = 7\n"), brightness);
        struct rig rig = rig_open(site);
        struct step step = measure(&rig);
        if (step.readings[RASNIK_Y].quality == QUALITY_GOOD) {
            assert_near(step.readings[RASNIK_Y].value, 70000,
                        3 * step.readings[RASNIK_ERROR].value);
            most = fmax(most, fabs(step.readings[RASNIK_Y].value - 70000));
        }
        rig_close(&rig);
    }
    assert_true(most > 1);
}

static void an_unlit_mask_is_no_signal(void **state)
{
    struct rig rig = rig_open(SITE("", "source_socket = 8\n"));
    assert_int_equal(measure(&rig).readings[RASNIK_X].quality, QUALITY_NO_SIGNAL);
    rig_close(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_code_is_plain_binary),
        cmocka_unit_test(tunnel_pictures_are_solved_with_an_honest_error),
        cmocka_unit_test(extreme_views_are_solved),
        cmocka_unit_test(a_grid_in_line_with_the_pixels_has_an_honest_error),
        cmocka_unit_test(a_bright_bar_across_a_faint_mask_does_no_harm),
        cmocka_unit_test(the_rough_rotation_says_which_axis_is_x),
        cmocka_unit_test(the_reference_moves_the_result_and_its_error),
        cmocka_unit_test(what_is_no_mask_is_refused),
        cmocka_unit_test(parts_that_disagree_are_refused),
        cmocka_unit_test(a_jump_is_refused_in_any_part),
        cmocka_unit_test(a_quadrant_that_matches_no_tile_is_not_taken_for_hidden),
        cmocka_unit_test(a_slight_jump_shows_in_the_error),
        cmocka_unit_test(a_corner_with_another_code_is_refused),
        cmocka_unit_test(a_reflection_is_refused_or_shows_in_the_error),
        cmocka_unit_test(a_bright_reflection_is_named_and_a_faint_one_is_measured),
        cmocka_unit_test(a_slip_of_the_readout_gives_no_wrong_value),
        cmocka_unit_test(a_slip_in_the_first_rows_or_just_above_the_bounds_gives_no_wrong_value),
        cmocka_unit_test(what_is_no_mask_above_the_bounds_is_not_taken_for_a_slip),
        cmocka_unit_test(noise_is_not_refused_as_a_slip),
        cmocka_unit_test(one_pivot_needs_the_orientation),
        cmocka_unit_test(no_pivot_is_refused),
        cmocka_unit_test(dust_on_a_bit_is_not_read_as_the_bit),
        cmocka_unit_test(a_wrong_orientation_is_refused),
        cmocka_unit_test(any_bounds_are_safe),
        cmocka_unit_test(the_marks_name_each_pivot),
        cmocka_unit_test(the_instrument_measures_the_simulated_mask),
        cmocka_unit_test(a_slight_bloom_shows_in_the_error),
        cmocka_unit_test(an_unlit_mask_is_no_signal),
    };
    return RUN_TESTS(tests);
}
