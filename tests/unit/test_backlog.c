/* The analysis pool and the cache of pictures: what a backlog may cost, and whom it may delay. */
#include <semaphore.h>
#include <stdatomic.h>
#include <unistd.h>

#include "gateway/base/text.h"
#include "gateway/engine/image_cache.h"
#include "tests/unit/running.h"

enum { DRIVERS = 3, CAMERAS = 300 };

static sem_t leave_to_analyse;
static atomic_uint exposures, analyses;

static void describe(struct instrument_description *description)
{
    declare_channel(description, "", "value");
}

/* Its analysis lasts until the test lets it end. */
static enum step_status slow_step(struct step *step)
{
    if (step->number == 0) {
        exposures++;
        jobs_address(&step->jobs, step->device.place.driver);
        jobs_seek(&step->jobs, 0);
        jobs_sample(&step->jobs, (struct sampling){.count = 5000});
        jobs_fetch(&step->jobs, 0, 10000);
        return STEP_SEND_JOBS;
    }
    analyses++;
    sem_wait(&leave_to_analyse);
    step_set(step, 0, 1);
    return STEP_FINISHED;
}

static const struct instrument_type slow = {.name = "slow",
                                            .on_driver = true,
                                            .uses_pool = true,
                                            .describe = describe,
                                            .step = slow_step,
                                            .head_check = HEAD_CHECK_NO_HEAD,
                                            .power_check = POWER_CHECK_NO_HEAD};

static struct config *site(const char *driver_keys)
{
    static char text[40000];
    struct diag diag;
    text_format(text, sizeof text, "%s", DRIVER HEAD RTD);
    for (unsigned i = 0; i < DRIVERS; i++)
        text_append(text, sizeof text, "[driver d%u]\naddress = sim\ntiming = instant\n%s", i,
                    driver_keys);
    for (unsigned i = 0; i < CAMERAS; i++)
        text_append(text, sizeof text,
                    "[instrument c%u]\ntype = slow\ndriver = d%u\nperiod = 0\nmax_age = none\n", i,
                    i % DRIVERS);
    return must(parse_with((const struct instrument_type *[]){&slow, &type_thermometer, NULL}, text,
                           &diag));
}

/* On the real clock, since simulated time would wait for the analysis. */
static struct running start_behind(void)
{
    sem_init(&leave_to_analyse, 0, 0);
    struct running running = running_on(loop_new(), site(""));
    exposures = analyses = 0; /* the loader has planned each step once */
    while (!counted(&running, "analysis", "times_behind") ||
           analyses < running.loop->analysis_threads)
        loop_turn_briefly(running.loop);
    return running;
}

static void let_all_end(void *context)
{
    for (unsigned i = 0; i < 100 * CAMERAS; i++)
        sem_post(&leave_to_analyse);
}

static void nothing_but_exposures_waits_for_a_pool_that_is_behind(void **state)
{
    struct running running = start_behind();
    unsigned threads = running.loop->analysis_threads;
    assert_int_equal(operate(&running, acquiring(&running, "rtd")), RESULT_DONE);
    assert_in_range(exposures, threads, 4 * threads + 3 * DRIVERS);

    struct operation run = {.kind = OPERATION_RUN, .value = OPERATION_OFF};
    assert_int_equal(operate(&running, run), RESULT_DONE);
    run.value = OPERATION_ON;
    assert_int_equal(operate(&running, run), RESULT_DONE);
    running_reload_with(&running, site("max_job = 5s\n"));
    assert_int_equal(operate(&running, acquiring(&running, "rtd")), RESULT_DONE);

    /* The stop waits for the analyses that have begun, and for no others. */
    struct timer *later = timer_new(running.loop, let_all_end, NULL);
    timer_at(later, 0);
    caller_free(running.caller);
    engine_stop(running.engine);
    timer_free(later);
    loop_free(running.loop);
    assert_int_equal(analyses, threads);
}

static void every_camera_gets_its_turn_and_a_request_goes_first(void **state)
{
    struct running running = start_behind();
    struct operation last = acquiring(&running, "c299");
    unsigned before = exposures;
    caller_start(running.caller, &last, NULL);
    while (exposures == before)
        loop_turn_briefly(running.loop);
    for (unsigned ended = 0; caller_code(running.caller) == RESULT_PENDING; ended++) {
        assert_in_range(ended, 0, CAMERAS / 2);
        sem_post(&leave_to_analyse);
        while (counted(&running, "analysis", "pictures") == ended)
            loop_turn_briefly(running.loop);
    }
    let_all_end(NULL);
    while (engine_health(running.engine) & HEALTH_NOT_GOOD)
        loop_turn_briefly(running.loop);
    running_stop(&running);
}

static void put(struct image_cache *cache, struct cached_image *slot, bool failed, bool requested,
                nanos now)
{
    struct image *image = image_new(100, 100);
    image_cache_put(cache, slot, image, failed, requested, now);
    image_release(image);
}

static void the_cache_keeps_first_what_failed_or_was_looked_at(void **state)
{
    struct loop *loop = loop_new();
    struct image_cache *cache = image_cache_new(loop);
    struct cached_image watched = {0}, failed = {0}, requested = {0}, plain[10] = {{0}};
    image_cache_set_budget(cache, 45000, 0); /* four pictures */
    image_cache_look(cache, &watched, 0);
    put(cache, &watched, false, false, 3600 * SECOND);
    put(cache, &failed, true, false, 3601 * SECOND);
    put(cache, &requested, false, true, 3602 * SECOND);
    for (size_t i = 0; i < 10; i++)
        put(cache, &plain[i], false, false, 3603 * SECOND);
    assert_true(watched.image && failed.image && requested.image && plain[9].image);
    assert_null(plain[8].image);

    for (size_t i = 0; i < 10; i++)
        put(cache, &plain[i], true, false, 3700 * SECOND);
    assert_true(watched.image && !requested.image && !failed.image);
    put(cache, &plain[0], true, false, 7200 * SECOND);
    assert_null(watched.image);

    image_cache_set_budget(cache, 0, 7200 * SECOND);
    assert_null(plain[0].image);
    image_cache_free(cache);
    loop_free(loop);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(nothing_but_exposures_waits_for_a_pool_that_is_behind),
        cmocka_unit_test(every_camera_gets_its_turn_and_a_request_goes_first),
        cmocka_unit_test(the_cache_keeps_first_what_failed_or_was_looked_at),
    };
    alarm(20); /* a failure would leave the analysis waiting for ever */
    return RUN_TESTS(tests);
}
