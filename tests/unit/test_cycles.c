/* Cycles, on simulated time. */
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "gateway/base/file.h"
#include "gateway/base/text.h"
#include "gateway/storage/results_folder.h"
#include "proto/bytes.h"
#include "proto/driver.h"
#include "tests/unit/running.h"

#define ROW(name, element) \
    "[instrument " name "]\ntype = thermometer\ndriver = d\nsocket = 4\nelements = " element "\n"
#define SITE \
    DRIVER HEAD ROW("row1", "1") ROW("row2", "2") "result_name = second row\n" ROW("odd", "1")
#define SURVEY "[cycle survey]\nsteps = odd row*\n"
#define LINES "odd 20.000\nrow1 20.000\nsecond row 21.500\n"

static char path[64];

static struct running start_with_results(const char *text)
{
    char whole[2000];
    unlink(text_format(path, sizeof path, "/tmp/lwgate-test-results-%d", getpid()));
    return running_start(text_format(whole, sizeof whole, "%sresults = %s\n", text, path));
}

static const char *results(void)
{
    static char copy[4000];
    size_t length;
    char *text = file_read(path, sizeof copy - 1, &length);
    text_format(copy, sizeof copy, "%s", text ? text : "");
    free(text);
    /* The last digit is within the head's precision. */
    for (char *point = copy; (point = strstr(point, ".")) && point[1] != '\n';) {
        char *end, rounded[16];
        double value = strtod(point - 2, &end);
        memcpy(point - 2, text_format(rounded, sizeof rounded, "%.2f0", value), 6);
        point = end;
    }
    return copy;
}

static int remove_results(void **state)
{
    char pattern[100];
    glob_t found;
    glob(text_format(pattern, sizeof pattern, "%s/*", path), 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        unlink(found.gl_pathv[i]);
    globfree(&found);
    remove(path);
    return 0;
}

static bool power_is_on(struct running *running)
{
    size_t length;
    assert_int_equal(operate(running, (struct operation){.kind = OPERATION_READ_REGISTER,
                                                         .job = REG_DEVICE_POWER}),
                     RESULT_DONE);
    return *caller_result(running->caller, &length) & 1;
}

static void steps_run_in_order_and_in_place_of_their_periods(void **state)
{
    struct running running = start_with_results(SITE SURVEY "period = 10min\n");
    run_for(&running, 1500 * SECOND);
    assert_string_equal(results(), LINES LINES LINES);
    assert_int_equal(channel_named(&running, "row1.1")->readings, 3);
    assert_true(channel_named(&running, "odd.1")->measured <
                channel_named(&running, "row1.1")->measured);
    assert_int_equal(counted(&running, "engine", "stale_readings"), 0);
    running_stop(&running);
}

static void a_request_ends_when_the_lines_are_written(void **state)
{
    struct running running =
        start_with_results(SITE "[cycle survey]\nsteps = row2 ... odd row2\nperiod = manual\n");
    run_for(&running, 60 * SECOND);
    assert_string_equal(results(), "");
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_DONE);
    assert_string_equal(results(), "second row 21.500\nodd 20.000\nsecond row 21.500\n");
    running_stop(&running);
}

static void a_failed_step_gets_an_error_line_and_the_rest_go_on(void **state)
{
    struct running running = start_with_results(DRIVER HEAD ROW("open", "3") ROW(
        "row1", "1") "[instrument raw]\ntype = adc\ndriver = d\n"
                     "socket = 4\ncommands = 0x80\n[cycle survey]\nsteps = *\nperiod = manual\n");
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_NOT_GOOD);
    assert_memory_equal(caller_cause(running.caller), "open: ", 6);
    size_t length;
    char *text = must(file_read(path, 1000, &length));
    assert_memory_equal(text, "ERROR: ", 7);
    assert_non_null(strstr(text, " in open.\nrow1 "));
    assert_null(strstr(text, "raw"));
    free(text);
    running_stop(&running);
}

static void power_is_on_only_while_something_is_measured(void **state)
{
    struct running running = start_with_results(SITE SURVEY "period = 10min\npower = cycle\n");
    run_for(&running, 700 * SECOND);
    assert_false(power_is_on(&running));
    assert_string_equal(results(), LINES LINES);
    assert_int_equal(quality_of(&running, "row1.1"), QUALITY_GOOD);

    assert_int_equal(operate(&running, acquiring(&running, "row2")), RESULT_DONE);
    assert_false(power_is_on(&running));
    assert_string_equal(results(), LINES LINES);
    running_stop(&running);
}

static void an_operators_power_off_wins(void **state)
{
    struct running running = running_start(SITE SURVEY "period = 5s\npower = cycle\n");
    struct operation power = {.kind = OPERATION_POWER, .value = OPERATION_OFF};
    run_for(&running, 5250 * MILLISECOND);
    assert_int_equal(operate(&running, power), RESULT_DONE);
    for (int i = 0; i < 100; i++) {
        assert_false(power_is_on(&running));
        run_for(&running, 100 * MILLISECOND);
    }
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_NOT_GOOD);
    assert_false(caller_has_measured(running.caller));
    assert_int_equal(quality_of(&running, "row1.1"), QUALITY_STOPPED);

    power.value = OPERATION_ON;
    assert_int_equal(operate(&running, power), RESULT_DONE);
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_DONE);
    assert_false(power_is_on(&running));
    running_stop(&running);
}

static void a_stop_ends_a_run_and_its_power(void **state)
{
    struct running running = running_start(SITE SURVEY "period = 0\npower = cycle\n");
    struct operation run = {.kind = OPERATION_RUN, .value = OPERATION_OFF};
    run_for(&running, 2 * SECOND);
    assert_int_equal(operate(&running, run), RESULT_DONE);
    run_for(&running, SECOND);
    assert_false(power_is_on(&running));
    assert_int_equal(quality_of(&running, "row2.2"), QUALITY_STOPPED);
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_DONE);

    run.value = OPERATION_ON;
    assert_int_equal(operate(&running, run), RESULT_DONE);
    run_for(&running, 20 * SECOND);
    assert_int_equal(quality_of(&running, "row2.2"), QUALITY_GOOD);
    running_stop(&running);
}

static void power_goes_off_when_a_link_that_broke_in_a_run_is_back(void **state)
{
    struct running running = running_start(
        "[fault]\ndriver = d\nkind = refusing\nstart = 260ms\nduration = 20s\n" SITE SURVEY
        "period = 1h\npower = cycle\n");
    run_for(&running, 10 * SECOND);
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_LINK_DOWN);
    run_for(&running, 20 * SECOND);
    assert_false(power_is_on(&running));
    running_stop(&running);
}

static void a_dead_link_does_not_make_it_spin(void **state)
{
    struct running running =
        start_with_results("[fault]\ndriver = d\nkind = refusing\n" SITE SURVEY "period = 0\n");
    run_for(&running, 10 * SECOND);
    assert_in_range(counted(&running, "results", "lines"), 3, 36);
    running_stop(&running);
}

#define SLOW_RELAY(name)                                                                   \
    "[driver " name "]\naddress = sim\n[device " name "]\ndriver = " name "\nsocket = 1\n" \
    "model = A2053\nvalues = 20\n[instrument " name "]\ntype = gauge\ndriver = " name      \
    "\nsocket = 1\nelements = 1\n[cycle of_" name "]\nperiod = 0\nsteps = " name " " name "\n"

static void cycles_on_different_relays_run_side_by_side_as_forecast(void **state)
{
    struct running running = running_start(SLOW_RELAY("a") SLOW_RELAY("b") SLOW_RELAY("c"));
    nanos forecast =
        ((const struct cycle_config *)config_find_source(engine_config(running.engine), "of_b")
             ->settings)
            ->duration;
    run_for(&running, 20 * forecast);
    assert_in_range(channel_named(&running, "a.1")->readings, 36, 44);
    assert_in_range(channel_named(&running, "c.1")->readings, 36, 44);
    running_stop(&running);
}

static void a_run_goes_on_through_reloads(void **state)
{
    struct running running = start_with_results(SITE SURVEY "period = manual\npower = cycle\n");
    struct operation survey = acquiring(&running, "survey");
    char text[2000];
    caller_start(running.caller, &survey, NULL);
    for (int i = 0; caller_code(running.caller) == RESULT_PENDING; i++) {
        run_for(&running, 130 * MILLISECOND);
        running_reload(&running,
                       text_format(text, sizeof text,
                                   SITE SURVEY "period = manual\npower = cycle\nresults = %s\n"
                                               "[driver other%d]\naddress = sim\n",
                                   path, i));
    }
    assert_int_equal(caller_code(running.caller), RESULT_DONE);
    assert_string_equal(results(), LINES);
    running_stop(&running);
}

static void a_changed_cycle_begins_again_for_those_who_wait(void **state)
{
    struct running running = running_start(SITE SURVEY "period = manual\npower = cycle\n");
    struct operation survey = acquiring(&running, "survey");
    caller_start(running.caller, &survey, NULL);
    run_for(&running, 230 * MILLISECOND);
    running_reload(
        &running,
        DRIVER "max_job = 5s\n" HEAD ROW(
            "row1", "2") "[cycle survey]\nsteps = row1\nperiod = manual\npower = cycle\n");
    assert_int_equal(await_result(&running), RESULT_DONE);
    assert_int_equal(quality_of(&running, "row1.2"), QUALITY_GOOD);
    assert_false(power_is_on(&running));
    running_stop(&running);
}

/* A crate whose drivers each have three cameras, named in the order of the steps. */
static char *crate_site(char *text, size_t size, int crates, int drivers)
{
    *text = '\0';
    for (int i = 0; i < crates * drivers; i++) {
        text_append(text, size,
                    "[driver d%d]\naddress = sim:%d\nbase = %d\nlink_rate = 340000\n"
                    "[device e%d]\ndriver = d%d\nsocket = 1\nmodel = A2048\n"
                    "spots = 1200 900 2100 1500\n",
                    i, i / drivers, 0x80000 * (1 + i % drivers), i, i);
        for (int k = 0; k < 3; k++)
            text_append(text, size, "[instrument b%02d]\ntype = bcam\ndriver = d%d\nsocket = 1\n",
                        3 * i + k, i);
    }
    text_format(path, sizeof path, "/tmp/lwgate-test-results-%d", getpid());
    text_append(text, size, "[cycle survey]\nsteps = b*\nperiod = manual\nchannels = yes\n");
    return text;
}

static void assert_lines_name_cameras(const char *file, int count)
{
    size_t length;
    char *text = must(file_read(file, 100000, &length)), *line = text, name[16];
    for (int i = 0; i < count; i++, line = strchr(line, '\n') + 1)
        assert_memory_equal(line, text_format(name, sizeof name, "b%02d ", i), 4);
    assert_string_equal(line, "");
    free(text);
}

/* How many files in `path` end so. The last of them is left in `last`. */
static size_t files_ending(const char *suffix, char last[200])
{
    glob_t found;
    glob(text_format(last, 200, "%s/survey-*Z*%s", path, suffix), 0, NULL, &found);
    size_t count = found.gl_pathc;
    text_format(last, 200, "%s", count ? found.gl_pathv[count - 1] : "");
    globfree(&found);
    return count;
}

static double value_of(const struct running *running, const char *name)
{
    assert_int_equal(quality_of(running, name), QUALITY_GOOD);
    return channel_named(running, name)->value;
}

static void overlap_fills_every_link_and_keeps_the_order_of_the_lines(void **state)
{
    char text[12000];
    crate_site(text, sizeof text, 2, 10);
    text_append(text, sizeof text, "overlap = yes\nresults = %s\n", path);
    struct running running = running_start(text);
    run_for(&running, 10 * SECOND);
    assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_DONE);
    double on_link = 30 * 344 * 244 / 340000.0;
    assert_near(value_of(&running, "survey.duration") / on_link, 1.05, 0.05);
    assert_lines_name_cameras(path, 60);
    running_stop(&running);
}

/* What the sensors of one crate go through, by the requests that its relay gets. */
struct sensors_seen {
    uint32_t base, collecting; /* the driver addressed; the one whose sensor is open, or 0 */
    bool full_frame, reading;  /* of that sensor */
    unsigned type, moves, exposures, pieces;
};

static void see_job(struct sensors_seen *seen, unsigned job)
{
    if (job == JOB_MOVE || job == JOB_FLASH) {
        if (!seen->collecting)
            seen->full_frame = seen->type != TYPE_TC255;
        else
            assert_int_equal(seen->base, seen->collecting);
        seen->collecting = seen->base;
        seen->moves += job == JOB_MOVE;
    } else if (seen->base == seen->collecting && job == JOB_READ) {
        seen->reading = true;
    } else if (seen->base == seen->collecting && (job == JOB_ALT_MOVE || seen->reading)) {
        seen->exposures++;
        seen->collecting = seen->moves = seen->reading = 0;
    }
}

/* Only a piece that is no longer than the 8 ms of a move may come, and only before the exposure. */
static void see_fetch(struct sensors_seen *seen, unsigned length)
{
    if (!seen->collecting || seen->base == seen->collecting)
        return;
    assert_false(seen->full_frame);
    assert_in_range(seen->moves, 1, 2);
    assert_in_range(length, 1, 340000 * 8 / 1000);
    seen->pieces++;
}

static struct sensors_seen sensors_in_a_survey(const char *text)
{
    struct sensors_seen seen = {0};
    FILE *trace = must(tmpfile());
    struct running running = running_with(loop_new_simulated(), good_config(text),
                                          (struct engine_options){.serve = true, .trace = trace});
    run_for(&running, 10 * SECOND);
    operate(&running, acquiring(&running, "survey"));
    assert_int_equal(counted(&running, "relay", "broken_steps"), 0);
    running_stop(&running);
    rewind(trace);
    for (char line[200]; fgets(line, sizeof line, trace);) {
        char *rest = line + strcspn(line, " ");
        unsigned address = (unsigned)strtoul(rest, &rest, 0),
                 value = (unsigned)strtoul(rest, NULL, 0);
        if (strstr(line, "stream_read"))
            see_fetch(&seen, value);
        else if (strstr(line, "byte_write") && address >= REG_BASE && address < REG_BASE + 4)
            seen.base = seen.base << 8 | value;
        else if (strstr(line, "byte_write") && address == REG_DEVICE_TYPE)
            seen.type = value;
        else if (strstr(line, "byte_write") && address == REG_JOB)
            see_job(&seen, value);
    }
    fclose(trace);
    return seen;
}

static void overlap_leaves_a_relay_one_exposure_at_a_time(void **state)
{
    char text[8000];
    crate_site(text, sizeof text, 1, 4);
    text_append(text, sizeof text, "overlap = yes\n");
    struct sensors_seen seen = sensors_in_a_survey(text);
    assert_int_equal(seen.exposures, 12);
    assert_true(seen.pieces >= 4);

    text_append(text, sizeof text,
                "[instrument b_long]\ntype = bcam\ndriver = d0\nsocket = 1\nflash = 300ms\n"
                "[instrument b_twice]\ntype = bcam\ndriver = d1\nsocket = 1\n"
                "subtract_background = yes\n"
                "[instrument b_kaf]\ntype = camera\ndriver = d2\nsocket = 2\nsensor = KAF0400\n");
    assert_int_equal(sensors_in_a_survey(text).exposures, 16);
}

/* Only the first three cameras of each connection have no picture to hide behind. */
static void most_clearings_are_hidden_behind_a_picture(void **state)
{
    char text[12000];
    crate_site(text, sizeof text, 1, 20);
    text_append(text, sizeof text, "overlap = yes\n");
    struct sensors_seen seen = sensors_in_a_survey(text);
    assert_int_equal(seen.exposures, 60);
    assert_in_range(seen.pieces / 2, 39, 57);
}

static void the_makers_sequence_clears_a_sensor_with_nothing_between(void **state)
{
    char text[8000], makers[10000] = "";
    crate_site(text, sizeof text, 1, 3);
    for (char *line = strtok(text, "\n"); line; line = strtok(NULL, "\n"))
        text_append(makers, sizeof makers, "%s\n%s", line,
                    strstr(line, "[driver") ? "sequence = makers\n" : "");
    text_append(makers, sizeof makers, "overlap = yes\n");
    struct sensors_seen seen = sensors_in_a_survey(makers);
    assert_int_equal(seen.exposures, 9);
    assert_int_equal(seen.pieces, 0);
}

/* The spots lie in the rows that are fetched while another sensor is cleared. */
static void pictures_fetched_in_pieces_stay_right_through_faults_and_reloads(void **state)
{
    static const char *const faults[] = {"reset", "absent", "silent", "stuck"};
    char text[8000] = "", changed[8100], name[16];
    for (int i = 0; i < 4; i++)
        text_append(text, sizeof text,
                    "[instrument b%d]\ntype = bcam\ndriver = d%d\nsocket = 1\nspots = 1\n"
                    "track = no\nperiod = 0\n"
                    "[device e%d]\ndriver = d%d\nsocket = 1\nmodel = A2048\nspots = %d 140\n"
                    "[fault f%d]\ndriver = d%d\nkind = %s\nstart = %ds\nevery = %dms\n"
                    "duration = 200ms\n"
                    "[driver d%d]\naddress = sim:c\nbase = %d\nlink_rate = 340000\n",
                    i, i, i, i, 1000 + 100 * i, i, i, faults[i], 3 + i, 7130 + 3370 * i, i,
                    0x80000 * (1 + i));
    struct running running = running_start(text);
    unsigned good[4] = {0};
    for (int turn = 1; turn <= 600; turn++) {
        run_for(&running, 100 * MILLISECOND);
        if (turn % 43 == 0)
            running_reload(&running, text_format(changed, sizeof changed, "%shold = %s\n", text,
                                                 turn % 2 ? "always" : "share"));
        for (int i = 0; i < 4; i++) {
            if (quality_of(&running, text_format(name, sizeof name, "b%d.1.x", i)) != QUALITY_GOOD)
                continue;
            good[i]++;
            assert_near(value_of(&running, name), 1000 + 100 * i, 0.5);
            assert_near(value_of(&running, text_format(name, sizeof name, "b%d.1.y", i)), 140, 0.5);
        }
    }
    for (int i = 0; i < 4; i++)
        assert_true(good[i] > 200);
    assert_true(counted(&running, "relay", "broken_steps") > 0);
    running_stop(&running);
}

static void tuning_a_camera_keeps_the_run(void **state)
{
    for (int overlap = 0; overlap < 2; overlap++) {
        char text[4000], file[200];
        crate_site(text, sizeof text, 1, 2);
        text_append(text, sizeof text, "overlap = %d\nresults_dir = %s\n", overlap, path);
        struct running running = running_start(text);
        struct operation survey = acquiring(&running, "survey");
        caller_start(running.caller, &survey, NULL);
        while (quality_of(&running, "b01.1.x") != QUALITY_GOOD)
            run_for(&running, 10 * MILLISECOND);
        /* One camera has been measured, and the other is next. */
        char tuned[4100], *b01 = strstr(text, "[instrument b01]"),
                          *d1 = strstr(text, "[driver d1]");
        text_format(tuned, sizeof tuned, "%.*sflash = 9us\n%.*sflash = 9us\n%s", (int)(b01 - text),
                    text, (int)(d1 - b01), b01, d1);
        running_reload(&running, tuned);
        assert_int_equal(await_result(&running), RESULT_DONE);
        assert_int_equal(value_of(&running, "survey.runs"), 1);
        assert_int_equal(quality_of(&running, "b00.1.x"), QUALITY_GOOD);
        assert_int_equal(channel_named(&running, "b01.1.x")->readings, 1);
        assert_int_equal(files_ending(".partial", file), 0);
        assert_int_equal(files_ending(".txt", file), 1);
        assert_lines_name_cameras(file, 6);
        running_stop(&running);
        remove_results(state);
    }
}

static const char *with_folder(const char *text)
{
    static char whole[2000];
    text_format(path, sizeof path, "/tmp/lwgate-test-results-%d", getpid());
    return text_format(whole, sizeof whole, "%schannels = yes\nresults_dir = %s\n", text, path);
}

static void the_count_rises_with_each_file(void **state)
{
    char file[200];
    struct running running = running_start(with_folder(SITE SURVEY "period = 0\n"));
    assert_int_equal(quality_of(&running, "survey.failed"), QUALITY_WAITING);
    assert_int_equal(quality_of(&running, "survey.duration"), QUALITY_WAITING);
    while (value_of(&running, "survey.runs") < 12) {
        assert_true(value_of(&running, "survey.runs") <= files_ending(".txt", file));
        run_for(&running, 10 * MILLISECOND);
    }
    assert_int_equal(files_ending(".txt", file), 12); /* though several began in each second */
    assert_int_equal(value_of(&running, "survey.failed"), 0);

    running_reload(&running, with_folder(SITE "[cycle survey]\nsteps = odd\nperiod = 1h\n"));
    assert_int_equal(value_of(&running, "survey.runs"), 12);
    assert_int_equal(value_of(&running, "survey.progress"), 0);
    assert_int_equal(quality_of(&running, "survey.duration"), QUALITY_WAITING);
    run_for(&running, SECOND);
    assert_int_equal(value_of(&running, "survey.runs"), 13);
    assert_int_equal(value_of(&running, "survey.progress"), 1);
    running_stop(&running);
}

static void a_run_that_is_broken_off_is_logged_and_does_not_count(void **state)
{
    char file[200];
    struct running running = running_start(with_folder(SITE SURVEY "period = 1h\n"));
    struct operation run = {.kind = OPERATION_RUN, .value = OPERATION_OFF};
    while (value_of(&running, "survey.progress") == 0)
        run_for(&running, MILLISECOND);
    assert_int_equal(operate(&running, run), RESULT_DONE);
    bool logged = false;
    for (size_t age = 0; age < 5 && log_recent(age); age++)
        logged |= strstr(log_recent(age)->text, "broken off after 1 of 3 steps") != NULL;
    assert_true(logged);
    run_for(&running, SECOND);
    assert_int_equal(quality_of(&running, "survey.runs"), QUALITY_STOPPED);
    assert_int_equal(files_ending(".partial", file), 1);
    assert_int_equal(files_ending(".txt", file), 0);

    run.value = OPERATION_ON;
    assert_int_equal(operate(&running, run), RESULT_DONE);
    assert_int_equal(value_of(&running, "survey.runs"), 0);
    run_for(&running, SECOND);
    assert_int_equal(value_of(&running, "survey.runs"), 1);
    running_stop(&running);
}

static void a_dead_link_gives_no_files_and_a_stale_count(void **state)
{
    char file[200];
    struct running running = running_start(
        with_folder("[fault]\ndriver = d\nkind = refusing\n" SITE SURVEY "period = 2s\n"));
    run_for(&running, 61 * SECOND);
    assert_int_equal(files_ending("", file), 0);
    assert_int_equal(value_of(&running, "survey.failed"), 3);
    assert_int_equal(quality_of(&running, "survey.runs"), QUALITY_STALE);
    running_stop(&running);
}

static void the_count_of_a_long_run_does_not_turn_stale(void **state)
{
    char steps[1000] = SITE "[cycle survey]\nperiod = 0\nchannels = yes\nsteps =";
    for (int i = 0; i < 100; i++)
        text_append(steps, sizeof steps, " *");
    struct running running = running_start(steps);
    run_for(&running, 60 * SECOND);
    assert_true(value_of(&running, "survey.duration") > 10);
    assert_int_equal(counted(&running, "engine", "stale_readings"), 0);
    running_stop(&running);
}

static void runs_count_only_when_a_failed_disk_has_taken_them(void **state)
{
    char file[200];
    const char *text = with_folder(SITE SURVEY "period = manual\n");
    assert_true(file_write(path, "", 0));
    struct running running = running_start(text);
    for (int i = 0; i < MAX_WAITING_RUNS + 2; i++)
        assert_int_equal(operate(&running, acquiring(&running, "survey")), RESULT_NOT_GOOD);
    assert_int_equal(value_of(&running, "survey.runs"), 0);
    unlink(path);
    run_for(&running, 2 * SECOND);
    assert_int_equal(counted(&running, "results_dir", "lost_files"), 2);
    assert_int_equal(files_ending(".txt", file), MAX_WAITING_RUNS);
    assert_int_equal(value_of(&running, "survey.runs"), MAX_WAITING_RUNS);
    running_stop(&running);
}

static void a_file_that_is_removed_during_its_run_is_written_whole(void **state)
{
    char text[2000], file[200];
    crate_site(text, sizeof text, 1, 1);
    text_append(text, sizeof text, "results_dir = %s\n", path);
    struct running running = running_start(text);
    struct operation survey = acquiring(&running, "survey");
    caller_start(running.caller, &survey, NULL);
    while (!files_ending(".partial", file))
        run_for(&running, 10 * MILLISECOND);
    remove_results(state);
    assert_int_equal(await_result(&running), RESULT_DONE);
    assert_int_equal(files_ending(".txt", file), 1);
    assert_lines_name_cameras(file, 3);
    running_stop(&running);
}

static void mistakes_are_named(void **state)
{
    static const char *const cases[][2] = {
        {SITE "[cycle c]\nsteps = row9\n", "no [instrument row9]"},
        {SITE "[cycle c]\nsteps = x*\n", "no instrument matches x*"},
        {SITE "[cycle c]\nsteps = odd ... row1\n", "runs forwards"},
        {SITE "[cycle c]\nsteps = odd ...\n", "a name at each end"},
        {SITE "[cycle c]\nsteps = ,\n", "from 1 to"},
        {SITE "[cycle c]\nsteps = c\n", "c is a cycle"},
        {SITE "[cycle odd]\nsteps = row1\n", "has this name already"},
        {SITE "[cycle c]\nsteps = row1\nnumber = 2\n", "already has the number 2"},
        {SITE "[cycle c]\nsteps = row*\npower = cycle\n", "also serves odd"},
        {DRIVER "power = on\n" RTD "[cycle c]\nsteps = *\npower = cycle\n", "has power = on"},
        {DRIVER "[instrument io]\ntype = voltmeter\ndriver = d\nsocket = 1\n"
                "[cycle c]\nsteps = io\npower = cycle\n",
         "outputs would be lost"},
        {DRIVER "[instrument w]\ntype = waveform\ndriver = d\nsocket = 1\n[cycle c]\nsteps = w\n",
         "keeps its own time"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        struct diag diag;
        assert_null(parse_with(instrument_types, cases[i][0], &diag));
        if (diag.errors != 1 || !strstr(diag_first_error(&diag, NULL), cases[i][1]))
            fail_msg("%s, not %s", diag_first_error(&diag, NULL), cases[i][1]);
        diag_clear(&diag);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(steps_run_in_order_and_in_place_of_their_periods, remove_results),
        cmocka_unit_test_teardown(a_request_ends_when_the_lines_are_written, remove_results),
        cmocka_unit_test_teardown(a_failed_step_gets_an_error_line_and_the_rest_go_on,
                                  remove_results),
        cmocka_unit_test_teardown(power_is_on_only_while_something_is_measured, remove_results),
        cmocka_unit_test(an_operators_power_off_wins),
        cmocka_unit_test(a_stop_ends_a_run_and_its_power),
        cmocka_unit_test(power_goes_off_when_a_link_that_broke_in_a_run_is_back),
        cmocka_unit_test_teardown(a_dead_link_does_not_make_it_spin, remove_results),
        cmocka_unit_test(cycles_on_different_relays_run_side_by_side_as_forecast),
        cmocka_unit_test_teardown(a_run_goes_on_through_reloads, remove_results),
        cmocka_unit_test(a_changed_cycle_begins_again_for_those_who_wait),
        cmocka_unit_test_teardown(overlap_fills_every_link_and_keeps_the_order_of_the_lines,
                                  remove_results),
        cmocka_unit_test(overlap_leaves_a_relay_one_exposure_at_a_time),
        cmocka_unit_test(most_clearings_are_hidden_behind_a_picture),
        cmocka_unit_test(the_makers_sequence_clears_a_sensor_with_nothing_between),
        cmocka_unit_test(pictures_fetched_in_pieces_stay_right_through_faults_and_reloads),
        cmocka_unit_test_teardown(tuning_a_camera_keeps_the_run, remove_results),
        cmocka_unit_test_teardown(the_count_rises_with_each_file, remove_results),
        cmocka_unit_test_teardown(a_run_that_is_broken_off_is_logged_and_does_not_count,
                                  remove_results),
        cmocka_unit_test_teardown(a_dead_link_gives_no_files_and_a_stale_count, remove_results),
        cmocka_unit_test_teardown(runs_count_only_when_a_failed_disk_has_taken_them,
                                  remove_results),
        cmocka_unit_test_teardown(a_file_that_is_removed_during_its_run_is_written_whole,
                                  remove_results),
        cmocka_unit_test(the_count_of_a_long_run_does_not_turn_stale),
        cmocka_unit_test(mistakes_are_named),
    };
    return RUN_TESTS(tests);
}
