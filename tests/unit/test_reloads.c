/* Seeded runs of requests, switches and reloads, among cycles, cameras that need two relays, and
 * links that fail. Every request must end, no good value may be wrong, no adapter may hear of a
 * configuration that it has not followed yet, and all must recover. */
#include "gateway/base/text.h"
#include "proto/bytes.h"
#include "tests/unit/running.h"

enum { CALLERS = 3, MOVES = 150 };

/* Each bit of `variant` changes one thing. */
enum {
    OTHER_NEAR = 1,
    OTHER_FAR = 2,
    RENUMBERED = 4,
    CYCLED = 8,
    NO_CYCLE = 16,
    OTHER_RTD = 32,
    FAULTY = 64,
    VARIANTS = 128
};

static const char *site(uint32_t variant)
{
    static char text[3000];
    text_format(
        text, sizeof text,
        "[driver near]\naddress = sim\nlink_rate = 1000000\nmax_job = %ds\nnumber = %d\n"
        "[driver far]\naddress = sim\nmax_job = %ds\n"
        "[device head]\ndriver = near\nsocket = 4\nmodel = A2053\nvalues = 20 21.5\n"
        "[device eye]\ndriver = near\nsocket = 5\nmodel = A2048\nsource = lamp\n"
        "spots = 1200 900 2100 1500\n[device lamp]\ndriver = far\nsocket = 1\nmodel = A2048\n"
        "[instrument rtd]\ntype = thermometer\ndriver = near\nsocket = 4\nelements = %s\n"
        "[instrument cam]\ntype = bcam\ndriver = near\nsocket = 5\nsource_driver = far\n"
        "source_socket = 1\ntrack = yes\nbounds = 100 70 240 170\n",
        variant & OTHER_NEAR ? 5 : 6, variant & RENUMBERED ? 1 : 0, variant & OTHER_FAR ? 5 : 6,
        variant & OTHER_RTD ? "2 1" : "1 2");
    if (!(variant & NO_CYCLE))
        text_append(text, sizeof text, "[cycle survey]\nsteps = cam rtd\nperiod = 2s\npower = %s\n",
                    variant & CYCLED ? "cycle" : "leave");
    if (variant & FAULTY)
        text_append(
            text, sizeof text,
            "[fault a]\ndriver = near\nkind = silent\nstart = 1s\nduration = 8s\nevery = 13s\n"
            "[fault b]\ndriver = far\nkind = refusing\nstart = 10s\nduration = 1s\nevery = 7s\n");
    return text;
}

static struct operation any_operation(const struct running *running, uint32_t *seed)
{
    const struct config *config = engine_config(running->engine);
    uint16_t driver = (uint16_t)(config->driver_span - 1 - next_random(seed) % 2);
    uint16_t on_or_off = next_random(seed) % 3 ? OPERATION_ON : OPERATION_OFF;
    switch (next_random(seed) % 8) {
    case 0:
        return (struct operation){.kind = OPERATION_POWER, .target = driver, .value = on_or_off};
    case 1:
        return (struct operation){.kind = OPERATION_RUN, .value = on_or_off};
    case 2:
        return (struct operation){.kind = OPERATION_READ_RAM,
                                  .target = driver,
                                  .count = 5000,
                                  .flags = next_random(seed) % 4 ? 0 : OPERATION_KEEP};
    default:
        return (struct operation){.kind = OPERATION_ACQUIRE,
                                  .target =
                                      (uint16_t)(next_random(seed) % config->instrument_span)};
    }
}

static void expect_truth_if_good(const struct running *running, const char *name, double truth)
{
    const struct channel *channel = channel_named(running, name);
    if (channel_is_good(channel))
        assert_near(channel->value, truth, 0.1);
}

static void expect_recovery(struct running *running, struct caller **callers)
{
    running_reload(running, site(CYCLED));
    run_for(running, 40 * SECOND);
    for (size_t i = 0; i < CALLERS; i++)
        assert_int_not_equal(caller_code(callers[i]), RESULT_PENDING);
    for (uint16_t driver = 0; driver < 2; driver++)
        operate(running, (struct operation){
                             .kind = OPERATION_POWER, .target = driver, .value = OPERATION_ON});
    assert_int_equal(operate(running, acquiring(running, "survey")), RESULT_DONE);
    operate(running, (struct operation){.kind = OPERATION_RUN, .value = OPERATION_OFF});
    run_for(running, 2 * SECOND);
    for (uint16_t driver = 0; driver < 2; driver++) {
        size_t length;
        operate(running, (struct operation){.kind = OPERATION_READ_REGISTER,
                                            .target = driver,
                                            .job = REG_DEVICE_POWER});
        assert_int_equal(*caller_result(running->caller, &length), 0);
        assert_int_equal(length, 1);
    }
}

/* Stands for an adapter, which has tables of its own for one configuration. */
struct follower {
    struct engine *engine;
    const struct config *config;
    struct observer observer;
    struct feed *feed;
    bool requested[4]; /* by instrument, as it was last told */
};

static void expect_same_tables(void *context)
{
    const struct follower *follower = context;
    assert_ptr_equal(follower->config, engine_config(follower->engine));
}

static void on_driver_changed(void *context, uint32_t number)
{
    expect_same_tables(context);
}

static void on_request_changed(void *context, uint32_t number)
{
    struct follower *follower = context;
    expect_same_tables(follower);
    follower->requested[number] = engine_instrument(follower->engine, number).requested;
}

static void on_reconfigured(void *context)
{
    struct follower *follower = context;
    follower->config = engine_config(follower->engine);
    for (uint32_t number = 0; number < ARRAY_LEN(follower->requested); number++)
        on_request_changed(follower, number);
}

static void follow(struct follower *follower, struct engine *engine)
{
    *follower = (struct follower){.engine = engine,
                                  .config = engine_config(engine),
                                  .observer = {.driver_changed = on_driver_changed,
                                               .request_changed = on_request_changed,
                                               .reconfigured = on_reconfigured,
                                               .context = follower}};
    engine_observe(engine, &follower->observer);
    follower->feed =
        engine_subscribe(engine, &(struct feed_options){.wants = FEED_STATUS | FEED_SETTINGS,
                                                        .wake = expect_same_tables,
                                                        .context = follower});
}

static void expect_told_of_requests(const struct follower *follower)
{
    for (uint32_t number = 0; number < ARRAY_LEN(follower->requested); number++)
        assert_int_equal(follower->requested[number],
                         engine_instrument(follower->engine, number).requested);
}

static void run_seed(uint32_t seed)
{
    static const struct adapter_config bus = {.label = "test", .access = ACCESS_CONTROL};
    uint32_t variant = next_random(&seed) % VARIANTS;
    struct running running = running_start(site(variant));
    struct caller *callers[CALLERS];
    for (size_t i = 0; i < CALLERS; i++)
        callers[i] = caller_new(running.engine, &bus, NULL, NULL);
    struct follower follower;
    follow(&follower, running.engine);
    for (unsigned move = 0; move < MOVES; move++) {
        struct caller **caller = &callers[next_random(&seed) % CALLERS];
        struct operation operation = any_operation(&running, &seed);
        uint32_t choice = next_random(&seed) % 10;
        if (choice < 2) {
            variant ^= 1u << next_random(&seed) % 7;
            assert_true(running_reload(&running, site(variant)) < 4100 * MILLISECOND);
        } else if (choice == 2) {
            caller_free(*caller);
            *caller = caller_new(running.engine, &bus, NULL, NULL);
        } else if (choice == 3) {
            operation_trigger(running.engine, ACCESS_MEASURE, operation.target);
        } else {
            caller_start(*caller, &operation, NULL);
        }
        run_for(&running, next_random(&seed) % 400 * MILLISECOND);
        expect_truth_if_good(&running, "rtd.2", 21.5);
        expect_truth_if_good(&running, "cam.2.y", 1500);
        expect_told_of_requests(&follower);
    }
    engine_unobserve(running.engine, &follower.observer);
    feed_free(follower.feed);
    if (seed % 2) /* the others stop in the middle of it all */
        expect_recovery(&running, callers);
    for (size_t i = 0; i < CALLERS; i++)
        caller_free(callers[i]);
    running_stop(&running);
}

/* SEEDS asks for a longer run. */
static void all_survives_random_reloads(void **state)
{
    const char *more = getenv("SEEDS");
    for (uint32_t i = 1; i <= (more ? strtoul(more, NULL, 10) : 5); i++)
        run_seed(i * 2654435761u);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(all_survives_random_reloads)};
    return RUN_TESTS(tests);
}
