#include <string.h>

#include "gateway/analysis/spots.h"
#include "proto/bytes.h"
#include "tests/unit/unit.h"

/* Digits are tens of counts. The two spots of the first rows touch at a corner. */
static const char *const picture[] = {
    "1111111111", "1921111111", "1151111771", "1111111771",
    "1111111111", "1144444411", "1111111111",
};

static size_t spots_for(const char *text, struct spot *spots)
{
    struct image *image = image_new(ARRAY_LEN(picture), 10);
    image->bounds = (struct bounds){0, 0, 9, ARRAY_LEN(picture) - 1};
    for (size_t i = 0; i < image_size(image); i++)
        image->pixels[i] = (uint8_t)(10 * (picture[i / 10][i % 10] - '0'));
    struct threshold threshold = {0};
    assert_true(key_threshold.parse(&(struct key_input){.text = text}, &threshold));
    struct image_levels levels = image_levels(image);
    size_t count = find_spots(image, &threshold, &levels, spots, 3);
    image_release(image);
    return count;
}

static void the_centroid_weights_by_height_above_the_threshold(void **state)
{
    struct spot spots[3];
    assert_int_equal(spots_for("40 *", spots), 2);
    assert_true(spots[0].pixels == 4 && spots[1].pixels == 2 && spots[1].peak == 90);
    assert_near(spots[0].position.column, 8, 1e-9);
    assert_near(spots[1].position.row, 1.5 + 10.0 / 60, 1e-9);
}

static void each_symbol_and_limit(void **state)
{
    /* The minimum and the median are 10, the mean 18 and the maximum 90. */
    static const struct {
        const char *text;
        size_t count;
    } cases[] = {{"39 *", 3},     {"29 @", 3},     {"30 @", 2},       {"29 &", 3}, {"21 $", 3},
                 {"22 $", 2},     {"74 %", 2},     {"75 %", 1},       {"70 #", 2}, {"73 #", 1},
                 {"20 * 3 >", 2}, {"20 * 4 <", 2}, {"20 * 3 > 2", 1}, {"100 %", 0}};
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct spot spots[3];
        if (spots_for(cases[i].text, spots) != cases[i].count)
            fail_msg("'%s' should find %zu spots", cases[i].text, cases[i].count);
    }
}

static void a_hot_pixel_is_no_spot(void **state)
{
    struct image *image = image_new(5, 9);
    image->bounds = (struct bounds){0, 0, 8, 4};
    memset(image->pixels, 40, image_size(image));
    image->pixels[2 * 9 + 1] = 255;
    image->pixels[2 * 9 + 6] = 140;
    image->pixels[2 * 9 + 7] = 90;
    image->pixels[2 * 9 + 5] = 60;
    struct image_levels levels = image_levels(image);
    struct spot spots[3];
    assert_int_equal(
        find_spots(image, &(struct threshold){.amount = 100, .symbol = '*'}, &levels, spots, 3), 1);
    assert_true(spots[0].peak == 140 && levels.peak == 140 && levels.maximum == 255);
    image_release(image);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_centroid_weights_by_height_above_the_threshold),
        cmocka_unit_test(each_symbol_and_limit),
        cmocka_unit_test(a_hot_pixel_is_no_spot),
    };
    return RUN_TESTS(tests);
}
