/* A camera's flash: its channel, its file in the state folder, and its search in the dark. */
#include <ftw.h>
#include <stdio.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "tests/unit/running.h"

static char folder[64], path[80];

static int make_folder(void **state)
{
    text_format(folder, sizeof folder, "/tmp/lwgate-test-flashes-%d", getpid());
    text_format(path, sizeof path, "%s/flashes", folder);
    return !folder_make(folder);
}

static int remove_entry(const char *entry, const struct stat *status, int type, struct FTW *walk)
{
    return remove(entry);
}

static int remove_folder(void **state)
{
    return nftw(folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

/* At a brightness of 140, a flash of 10 us is right. */
static const char *site(double brightness, const char *keys)
{
    static char text[1000];
    return text_format(text, sizeof text,
                       "[gateway]\nstate_dir = %s\n" DRIVER "link_rate = 160000\n"
                       "[device eye]\ndriver = d\nsocket = 5\nmodel = A2048\n"
                       "spots = 1200 900 2100 1500\nbrightness = %.6f\n"
                       "[instrument cam]\ntype = bcam\ndriver = d\nsocket = 5\nperiod = manual\n"
                       "adjust_flash = yes\nflash_max = 1s\nflash_channel = yes\n%s",
                       folder, brightness, keys);
}

static double seconds_to_measure(struct running *running, enum result_code expected)
{
    nanos began = clock_now();
    assert_int_equal(operate(running, acquiring(running, "cam")), expected);
    return to_seconds(clock_now() - began);
}

static double flash_in_status(const struct running *running)
{
    return to_seconds(engine_instrument(running->engine, 0).flash);
}

static double seconds_of_first_reading(const char *text)
{
    struct running running = running_start(text);
    run_for(&running, 10 * SECOND);
    double seconds = seconds_to_measure(&running, RESULT_DONE);
    /* From 60 to 140 counts above the background. */
    assert_near(channel_named(&running, "cam.flash")->value, 0.72e-3, 0.3e-3);
    assert_near(flash_in_status(&running), channel_named(&running, "cam.flash")->value, 1e-9);
    running_stop(&running);
    return seconds;
}

static void a_restart_begins_from_the_last_flash(void **state)
{
    assert_true(seconds_of_first_reading(site(1.4, "")) > 1.1);
    assert_true(seconds_of_first_reading(site(1.4, "")) < 0.7);
    assert_true(seconds_of_first_reading(site(1.4, "flash = 5us\n")) > 1.1);
}

static void the_stored_file_opens_and_a_damaged_one_stops_nothing(void **state)
{
    size_t length;
    char *stored = must(file_read("tests/stored/flashes-1/flashes", 1000, &length));
    assert_true(file_write(path, stored, length));
    assert_true(seconds_of_first_reading(site(1.4, "")) < 0.7);
    assert_true(file_write(path, stored + 3, length - 3));
    assert_true(seconds_of_first_reading(site(1.4, "")) > 1.1);
    free(stored);
}

static void a_flash_that_never_settles_is_seldom_written(void **state)
{
    struct running running = running_start(site(140, ""));
    int writes = 0;
    for (int i = 0; i < 24; i++) {
        running_reload(&running, site(i % 2 ? 140 : 60, ""));
        seconds_to_measure(&running, RESULT_DONE);
        run_for(&running, 10 * SECOND);
        writes += unlink(path) == 0;
    }
    assert_in_range(writes, 3, 6);
    running_stop(&running);
}

static void a_dark_camera_costs_little_and_finds_its_light_again(void **state)
{
    struct running running = running_start(site(140, ""));
    seconds_to_measure(&running, RESULT_DONE);
    double healthy = seconds_to_measure(&running, RESULT_DONE), dark = 0;
    running_reload(&running, site(0, ""));
    seconds_to_measure(&running, RESULT_NOT_GOOD);
    assert_true(seconds_to_measure(&running, RESULT_NOT_GOOD) < 1.1 * healthy);
    for (int i = 0; i < 32; i++)
        dark += seconds_to_measure(&running, RESULT_NOT_GOOD) / 32;
    assert_true(dark < 1.2 * healthy);
    assert_int_equal(quality_of(&running, "cam.flash"), QUALITY_NO_SIGNAL);
    assert_near(flash_in_status(&running), 10e-6, 1e-9);

    running_reload(&running, site(140, ""));
    assert_true(seconds_to_measure(&running, RESULT_DONE) < 2.5 * healthy);

    running_reload(&running, site(0, ""));
    seconds_to_measure(&running, RESULT_NOT_GOOD);
    running_reload(&running, site(0.002, ""));
    for (int turns = 0; operate(&running, acquiring(&running, "cam")) != RESULT_DONE; turns++)
        assert_true(turns < 32);
    assert_true(channel_named(&running, "cam.flash")->value > 0.3);
    running_stop(&running);
}

static void the_flash_of_a_camera_with_the_most_channels_has_a_sound_cause(void **state)
{
    static const char record[] = "UNIT1 20200131120000 -12.67 13.1 1.5 -1.3 2.1 1 75.1 3135\n";
    char keys[200];
    text_format(path, sizeof path, "%s/calibration", folder);
    assert_true(file_write(path, record, strlen(record)));
    struct running running = running_start(
        site(140, text_format(keys, sizeof keys, "spots = 16\ncalibration = %s\nserial = UNIT1\n",
                              path)));
    seconds_to_measure(&running, RESULT_NOT_GOOD);
    const struct channel *flash = channel_named(&running, "cam.flash");
    assert_int_equal(flash->config->number, MAX_READINGS);
    assert_string_equal(
        engine_channel_cause(running.engine, flash).text,
        engine_channel_cause(running.engine, channel_named(&running, "cam.1.x")).text);
    running_stop(&running);
}

#define IN_A_FOLDER(test) cmocka_unit_test_setup_teardown(test, make_folder, remove_folder)

int main(void)
{
    const struct CMUnitTest tests[] = {
        IN_A_FOLDER(a_restart_begins_from_the_last_flash),
        IN_A_FOLDER(the_stored_file_opens_and_a_damaged_one_stops_nothing),
        IN_A_FOLDER(a_flash_that_never_settles_is_seldom_written),
        IN_A_FOLDER(a_dark_camera_costs_little_and_finds_its_light_again),
        IN_A_FOLDER(the_flash_of_a_camera_with_the_most_channels_has_a_sound_cause),
    };
    return RUN_TESTS(tests);
}
