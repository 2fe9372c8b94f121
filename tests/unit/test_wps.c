#include <math.h>

#include "gateway/analysis/wps.h"
#include "gateway/base/text.h"
#include "tests/unit/rig.h"
#include "tests/unit/tunnel.h"

#define WIRE "wire = 1400 -30 2100 20\nnoise = 0.5\n"

static struct step measure_wps(const char *model, const char *scene, const char *keys)
{
    char text[600];
    struct rig rig =
        rig_open(text_format(text, sizeof text,
                             DRIVER "[device head]\ndriver = d\nsocket = 1\nmodel = %s\n%s"
                                    "[instrument w]\ntype = wps\ndriver = d\nsocket = 1\n%s",
                             model, scene, keys));
    struct step step = measure(&rig);
    rig_close(&rig);
    return step;
}

static void assert_planted_wire(struct step step)
{
    static const double planted[] = {1350, 1450, -30, 2050, 2150, 20};
    for (size_t i = 0; i < ARRAY_LEN(planted); i++)
        assert_near(step.readings[i].value, planted[i], 0.5);
}

static void assert_qualities(struct step step, enum quality first, enum quality second)
{
    for (size_t i = 0; i < WIRE_X; i++)
        assert_int_equal(step.readings[i].quality, i < WPS_CAMERA_READINGS ? first : second);
}

static void both_heads_give_the_planted_wire(void **state)
{
    assert_planted_wire(measure_wps("A3022", WIRE, ""));
    assert_planted_wire(measure_wps("A3022", WIRE, "sequence = makers\nsmooth = no\n"));
    assert_planted_wire(measure_wps("WPS1", WIRE, "head = WPS1\n"));
}

static void the_sequence_of_the_other_head_gives_no_wrong_value(void **state)
{
    assert_qualities(measure_wps("WPS1", WIRE, ""), QUALITY_NO_SIGNAL, QUALITY_NO_SIGNAL);
    assert_qualities(measure_wps("WPS1", WIRE, "source_element = 2\n"), QUALITY_GOOD,
                     QUALITY_NO_SIGNAL);
}

static void the_flash_is_adjusted_up_and_down(void **state)
{
    assert_planted_wire(measure_wps("A3022", WIRE "wire_light = 0.2\n", "adjust_flash = yes\n"));
    assert_planted_wire(measure_wps("A3022", WIRE "wire_light = 90\n", "adjust_flash = yes\n"));
}

static void a_wire_that_is_not_clearly_seen_is_not_good(void **state)
{
    assert_qualities(measure_wps("A3022", "wire = 9000 0 2100 0\nnoise = 2\n", ""),
                     QUALITY_NO_SIGNAL, QUALITY_GOOD);
    assert_qualities(measure_wps("A3022", "wire = 1400 0 3430 0\n", ""), QUALITY_GOOD,
                     QUALITY_NO_SIGNAL);
    assert_qualities(measure_wps("A3022", "wire = 1400 0 3375 0\n", ""), QUALITY_GOOD,
                     QUALITY_OUT_OF_RANGE);
    assert_qualities(measure_wps("A3022", WIRE, "saturation = 90\n"), QUALITY_OUT_OF_RANGE,
                     QUALITY_OUT_OF_RANGE);
    assert_qualities(measure_wps("A3022", "zero_loop = yes\n" WIRE, ""), QUALITY_NO_DEVICE,
                     QUALITY_NO_DEVICE);
}

static void light_that_spills_into_the_shadow_is_refused_or_adjusted_away(void **state)
{
    static const char bright[] = WIRE "full = 140\nwire_light = 7\n";
    assert_qualities(measure_wps("A3022", bright, ""), QUALITY_OUT_OF_RANGE, QUALITY_OUT_OF_RANGE);
    assert_planted_wire(measure_wps("A3022", bright, "adjust_flash = yes\n"));
}

static void paint(struct image *image, struct bounds box, uint8_t count)
{
    for (size_t row = box.top; row <= box.bottom; row++)
        memset(image->pixels + row * image->columns + box.left, count, box.right - box.left + 1u);
}

/* Of camera 1, with these boxes dark. */
static struct reading left_edge_of(const struct bounds *boxes, size_t count, bool merge)
{
    struct wps_analysis settings = {
        .search = {{.amount = 30, .symbol = '#', .min_pixels = 10}, true, merge}, .reference = 100};
    struct findings findings = {0};
    struct image *image = image_new(488, 200);
    paint(image, image->bounds, 120);
    for (size_t i = 0; i < count; i++)
        paint(image, boxes[i], 60);
    analyse_wps(&settings, image, &findings);
    marks_free(&findings.marks);
    image_release(image);
    return findings.readings[WPS_LEFT];
}

static void the_pieces_of_a_hidden_wire_are_joined(void **state)
{
    const struct bounds pieces[] = {{50, 10, 59, 50}, {50, 90, 59, 130}, {50, 180, 59, 225}};
    assert_near(left_edge_of(pieces, 3, true).value, 50, 0.01);
    assert_int_equal(left_edge_of(pieces, 3, false).quality, QUALITY_NO_SIGNAL);
}

static void a_second_wire_or_a_dead_column_is_no_wire(void **state)
{
    const struct bounds wires[] = {{50, 0, 59, 243}, {120, 0, 129, 243}}, column = {50, 0, 50, 243};
    assert_int_equal(left_edge_of(wires, 2, true).quality, QUALITY_NO_SIGNAL);
    assert_int_equal(left_edge_of(&column, 1, true).quality, QUALITY_NO_SIGNAL);
}

struct outcomes {
    int right, wrong;
};

/* A good reading is wrong if there is no wire, or if an edge is more than 10 um off. */
static void count_outcome(const struct wire_scene *scene, struct outcomes *outcomes)
{
    static const struct wps_analysis settings = {
        .search = {{.amount = 30, .symbol = '#', .min_pixels = 10}, true, true}, .reference = 1220};
    struct findings findings = {0};
    struct image *image = wire_picture(scene);
    image->bounds.bottom = image->rows / WPS_CAMERAS; /* one camera is enough */
    analyse_wps(&settings, image, &findings);
    marks_free(&findings.marks);
    image_release(image);
    if (findings.readings[WPS_LEFT].quality != QUALITY_GOOD)
        return;
    double left = findings.readings[WPS_LEFT].value - 10 * (scene->column - scene->width / 2);
    double right = findings.readings[WPS_RIGHT].value - 10 * (scene->column + scene->width / 2);
    bool is_right = scene->depth > 0 && fmax(fabs(left), fabs(right)) <= 10;
    outcomes->right += is_right;
    outcomes->wrong += !is_right;
}

static void a_glint_a_droplet_or_bad_columns_seldom_give_a_wrong_value(void **state)
{
    uint32_t seed = 51;
    for (enum wire_flaw flaw = WIRE_GLINT; flaw <= WIRE_ONLY_BAD_COLUMNS; flaw++) {
        struct outcomes outcomes = {0};
        int pictures = flaw == WIRE_GLINT ? 160 : 40; /* some glints cannot be detected */
        for (int i = 0; i < pictures; i++) {
            struct wire_scene scene = wire_scene_random(flaw, &seed);
            count_outcome(&scene, &outcomes);
        }
        assert_in_range(outcomes.wrong, 0, pictures / 20);
    }
}

/* The thin and upright ones are the most like bad columns. */
static void sound_wires_are_good_in_spite_of_dust(void **state)
{
    enum { PICTURES = 20 };
    uint32_t seed = 61;
    struct outcomes outcomes = {0};
    for (int i = 0; i < PICTURES; i++) {
        struct wire_scene scene = wire_scene_random(WIRE_SOUND, &seed);
        scene.light = 80;
        scene.depth = 0.8;
        if (i % 2) {
            scene.slope = 0;
            scene.width = 5;
            scene.blur = 0.7;
        }
        count_outcome(&scene, &outcomes);
    }
    assert_int_equal(outcomes.right, PICTURES);
}

/* Each edge cuts a column, and no blur reaches the column before. */
static void a_thin_upright_wire_in_sharp_focus_is_not_taken_for_bad_columns(void **state)
{
    struct outcomes outcomes = {0};
    for (int whole_columns = 5; whole_columns <= 7; whole_columns++) {
        struct wire_scene scene = {.column = 100 + whole_columns / 2.0,
                                   .width = whole_columns + 0.7,
                                   .light = 80,
                                   .depth = 0.7,
                                   .blur = 0.35,
                                   .noise = 0.5};
        count_outcome(&scene, &outcomes);
    }
    assert_int_equal(outcomes.right, 3);
}

static void two_different_records_of_a_camera_give_a_warning(void **state)
{
    static const char text[] = "P1_1 0 0 0 9 9 9 0 0 0\nP1_2 0 0 0 8 8 8 0 0 0\n"
                               "P1_2 0 0 0 8 8 8 0 0 1\n"
                               "P2_1 0 0 0 9 9 9 0 0 0\nP2_2 0 0 0 8 8 8 0 0 0\n"
                               "P2_1 0 0 0 9 9 9.0 0 0 0 15.6\n";
    struct wps_camera cameras[WPS_CAMERAS];
    char fault[CALIBRATION_FAULT_SIZE];
    assert_true(find_wps_calibration(text, "P1", cameras, fault));
    assert_non_null(strstr(fault, "lines 2 and 3 give P1_2 different"));
    assert_near(cameras[1].rotation.z, 0.001, 0);
    assert_true(find_wps_calibration(text, "P2", cameras, fault));
    assert_string_equal(fault, "");
}

/* The position was computed by the makers' program. */
static void a_calibration_places_the_wire(void **state)
{
    static const char text[] = "P1_1 0 0 0 9 9 9 0 0 0\r\n"
                               "P1_1 -3.5 88.8 -5.0 -12.6 94.4 -5.0 -1560 0 -550 10.7 1.2\r\n"
                               "P1_2 -3.3 39.1 -5.0 -12.4 33.6 -5.1 1580 -3 540\r\nP2_1 1 2 3\r\n";
    const struct wire_image images[] = {{1391.255, -0.03028}, {1392.635, -0.015}};
    struct wps_camera cameras[WPS_CAMERAS];
    char fault[CALIBRATION_FAULT_SIZE];
    struct vec3 wire;
    assert_true(find_wps_calibration(text, "P1", cameras, fault));
    assert_true(locate_wire(cameras, images, &wire));
    assert_near(wire.x, 34.64883, 2e-5);
    assert_near(wire.y, 63.67380, 2e-5);
    cameras[1] = cameras[0];
    assert_false(locate_wire(cameras, images, &wire));
    assert_false(find_wps_calibration(text, "P2", cameras, fault));
    assert_non_null(strstr(fault, "line 4 "));
    assert_false(find_wps_calibration(text, "P3", cameras, fault));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(both_heads_give_the_planted_wire),
        cmocka_unit_test(the_sequence_of_the_other_head_gives_no_wrong_value),
        cmocka_unit_test(the_flash_is_adjusted_up_and_down),
        cmocka_unit_test(a_wire_that_is_not_clearly_seen_is_not_good),
        cmocka_unit_test(light_that_spills_into_the_shadow_is_refused_or_adjusted_away),
        cmocka_unit_test(the_pieces_of_a_hidden_wire_are_joined),
        cmocka_unit_test(a_second_wire_or_a_dead_column_is_no_wire),
        cmocka_unit_test(a_glint_a_droplet_or_bad_columns_seldom_give_a_wrong_value),
        cmocka_unit_test(sound_wires_are_good_in_spite_of_dust),
        cmocka_unit_test(a_thin_upright_wire_in_sharp_focus_is_not_taken_for_bad_columns),
        cmocka_unit_test(two_different_records_of_a_camera_give_a_warning),
        cmocka_unit_test(a_calibration_places_the_wire),
    };
    return RUN_TESTS(tests);
}
