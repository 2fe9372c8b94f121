/* Gas flow from how fast a heated sensor on an A2053 cools. */
#include <math.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"

#define SAMPLE_PERIOD 29411750 /* 34 samples a second */
#define HEATING_TIME (2 * SECOND)
#define USUAL_PERIOD (120 * SECOND)
#define MIN_RISE_DEGC 0.1
#define FIT_DOWN_TO 0.02 /* of the rise; below that, the logarithm is mostly noise */
#define MAX_RESIDUAL 0.25
/* The heat of an earlier reading, as a share of the rise. The makers' own recording has 1.1%. */
#define MAX_LEFT_OVER 0.015
#define OFFSET_SETTLING (500 * MILLISECOND) /* after waking */
#define USUAL_RATE 0.25
#define USUAL_RISE_DEGC 32.0
enum { MIN_FITTED = 17, RISE_SAMPLE = 1, CHECK_SAMPLES = 4 };
enum { REFERENCE_SAMPLES = 340, AMBIENT_SAMPLES = 34, COOLING_SAMPLES = 306, FIT_FROM = 36 };
enum { CHANNEL_RATE, CHANNEL_AMBIENT, CHANNEL_RISE, CHANNEL_RESIDUAL };

static const char too_warm_cause[] = "the heated sensor is beyond the converter's range";

struct settings {
    uint32_t element;
};

static const struct key keys[] = {
    {KEY(struct settings, element, key_integer), .fallback = "11", .min = 1,
     .max = RTD_MAX_ELEMENTS, .doc = "The sensor to heat"},
    {0},
};

static void describe(struct instrument_description *description)
{
    /* At the usual period the sensor would never cool down. */
    if (!section_find(description->instrument->section, "period"))
        description->instrument->period = USUAL_PERIOD;
    description->instrument->head = "A2053";
    declare_selection(description,
                      ((const struct settings *)description->instrument->settings)->element);
    declare_channel(description, "1/s", "rate");
    declare_channel(description, "degC", "ambient")->main = false;
    declare_channel(description, "degC", "rise")->main = false;
    declare_channel(description, "", "residual")->main = false;
}

/* The short checks, and the watch on the supply, show that the head never lost power. */
static enum step_status ask(struct step *step)
{
    const struct settings *settings = step->settings;
    const struct rtd_head *head = &rtd_heads[RTD_A2053];
    struct job_list *jobs = &step->jobs;
    struct sampling reference = {.count = REFERENCE_SAMPLES}, check = {.count = CHECK_SAMPLES};
    unsigned sensor = head->elements[settings->element - 1];
    bool as_makers = step->config->sequence == SEQUENCE_MAKERS;
    jobs_select(jobs, step->device, TYPE_NULL);
    if (as_makers)
        jobs_wake(jobs);
    jobs_seek(jobs, 0);
    jobs_block(jobs, head->bottom, as_makers ? SETTLING_TIME : OFFSET_SETTLING, reference);
    jobs_block(jobs, sensor, SETTLING_TIME,
               (struct sampling){.count = AMBIENT_SAMPLES, .period = SAMPLE_PERIOD});
    jobs_block(jobs, head->bottom, SETTLING_TIME, check);
    jobs_block(jobs, sensor, SETTLING_TIME, check);
    jobs_begin_timed(jobs);
    jobs_command(jobs, WORD_WAKE | sensor | A2053_HEATER);
    jobs_watch_supply(jobs, HEATING_TIME);
    jobs_command(jobs, WORD_WAKE | sensor);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_end_timed(jobs); /* only now: samples that start late see another part of the cooling */
    jobs_sample(jobs, (struct sampling){.count = COOLING_SAMPLES, .period = SAMPLE_PERIOD});
    jobs_block(jobs, head->top, SETTLING_TIME, reference);
    jobs_block(jobs, head->bottom, SETTLING_TIME, (struct sampling){.count = RECHECK_SAMPLES});
    jobs_block(jobs, sensor, SETTLING_TIME, check);
    jobs_sleep(jobs);
    jobs_timed(jobs, JOB_DELAY, SETTLING_TIME);
    jobs_sample(jobs, check);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
    return STEP_SEND_JOBS;
}

/* A straight line through the logarithms, by least squares. Returns the rms residual in degC. */
static double fit_cooling(struct step *step, const double *logarithms, size_t count)
{
    double middle = (double)(count - 1) / 2, mean = 0, covariance = 0, variance = 0, misses = 0;
    for (size_t i = 0; i < count; i++) {
        mean += logarithms[i] / (double)count;
        covariance += ((double)i - middle) * logarithms[i];
        variance += pow((double)i - middle, 2);
    }
    double slope = covariance / variance;
    double degree_misses = 0;
    for (size_t i = 0; i < count; i++) {
        double fitted = mean + slope * ((double)i - middle);
        misses += pow(logarithms[i] - fitted, 2);
        degree_misses += pow(exp(logarithms[i]) - exp(fitted), 2);
    }
    double residual = sqrt(misses / (double)count);
    if (slope < 0 && residual <= MAX_RESIDUAL)
        step_set(step, CHANNEL_RATE, -slope / to_seconds(SAMPLE_PERIOD));
    else
        step_set_bad(step, CHANNEL_RATE, QUALITY_NO_SIGNAL, "the sensor did not cool steadily");
    step_set(step, CHANNEL_RESIDUAL, residual);
    return sqrt(degree_misses / (double)count);
}

/* The sensor after its heating. */
struct cooling {
    struct sample_block block;
    double ambient_counts, degrees_per_count;
    double misfit; /* rms, in degC */
};

static double excess_at(const struct cooling *cooling, size_t sample)
{
    return (block_sample(&cooling->block, sample) - cooling->ambient_counts) *
           cooling->degrees_per_count;
}

static bool fit_is_railed(const struct cooling *cooling)
{
    const uint8_t *bytes = cooling->block.bytes + 2 * (size_t)FIT_FROM;
    return take_block(&bytes, COOLING_SAMPLES - FIT_FROM).railed;
}

/* The cooling is not one exponential, so a fit that began later would give another rate. */
static void find_rate(struct step *step, struct cooling *cooling, double rise)
{
    if (fit_is_railed(cooling)) {
        step_fail(step, QUALITY_OUT_OF_RANGE, too_warm_cause);
        return;
    }
    double logarithms[COOLING_SAMPLES - FIT_FROM];
    size_t count = 0;
    for (; count < ARRAY_LEN(logarithms) && rise >= MIN_RISE_DEGC; count++) {
        double excess = excess_at(cooling, FIT_FROM + count);
        if (excess < FIT_DOWN_TO * rise)
            break;
        logarithms[count] = log(excess);
    }
    if (count >= MIN_FITTED)
        cooling->misfit = fit_cooling(step, logarithms, count);
    else
        step_fail(step, QUALITY_NO_SIGNAL, "the sensor did not stay above its ambient temperature");
}

/* Where the rail hides the rise, a rough figure for it will do. */
static bool was_steady(const struct step *step, const struct sample_block *ambient,
                       const struct cooling *cooling)
{
    const struct reading *fitted = &step->readings[CHANNEL_RATE];
    double rate = fitted->quality == QUALITY_GOOD ? fitted->value : USUAL_RATE;
    double rise = excess_at(cooling, RISE_SAMPLE);
    if (fit_is_railed(cooling))
        rise = USUAL_RISE_DEGC;
    else if (cooling->block.railed)
        rise = fmax(rise, excess_at(cooling, FIT_FROM) *
                              exp(rate * to_seconds(SAMPLE_PERIOD) * FIT_FROM));
    double drift = block_trend(ambient) / (to_seconds(SAMPLE_PERIOD) * ambient->count / 2);
    double left_over = drift * fabs(cooling->degrees_per_count) / rate;
    return left_over <= MAX_LEFT_OVER * fmax(rise, 1);
}

static void print_fields(struct step *step, const struct cooling *cooling)
{
    step_add_fields(step, "%.6f %.6f %.3f %.3f %.3f %.3f", step->readings[CHANNEL_RATE].value,
                    cooling->misfit, step->readings[CHANNEL_AMBIENT].value,
                    excess_at(cooling, RISE_SAMPLE), excess_at(cooling, FIT_FROM),
                    excess_at(cooling, COOLING_SAMPLES - 1));
}

/* A block that ends at the level of a sleeping head is believed only if the sensor is there too
 * when it is selected afresh. */
static bool had_no_dropout(const struct sample_block *block, const struct sample_block *afresh,
                           double asleep)
{
    return !is_at_level(block_sample(block, block->count - 1), asleep) ||
           is_at_level((afresh->mean + asleep) / 2, asleep);
}

static enum step_status step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const uint8_t *bytes = step->bytes;
    struct sample_block bottom = take_block(&bytes, REFERENCE_SAMPLES);
    struct sample_block ambient = take_block(&bytes, AMBIENT_SAMPLES - 1);
    bytes += 2; /* as in the makers' analysis, whose calibrations must hold for ours */
    struct sample_block alive = take_block(&bytes, CHECK_SAMPLES);
    struct sample_block before = take_block(&bytes, CHECK_SAMPLES);
    struct sample_block supply = take_block(&bytes, supply_samples(HEATING_TIME));
    struct cooling cooling = {.block = take_block(&bytes, COOLING_SAMPLES),
                              .ambient_counts = ambient.mean};
    struct sample_block top = take_block(&bytes, REFERENCE_SAMPLES);
    struct sample_block again = take_block(&bytes, RECHECK_SAMPLES);
    struct sample_block after = take_block(&bytes, CHECK_SAMPLES);
    double asleep = take_block(&bytes, CHECK_SAMPLES).mean;
    if (!references_are_good(step, &bottom, &top, &again))
        return STEP_FINISHED;
    if (is_at_level(alive.mean, asleep) ||
        is_at_level(block_sample(&bottom, bottom.count - 1), asleep) ||
        is_at_level(block_sample(&top, top.count - 1), asleep) || !supply_held(step, &supply) ||
        !had_no_dropout(&ambient, &before, asleep) ||
        !had_no_dropout(&cooling.block, &after, asleep))
        return step_fail(step, QUALITY_NO_DEVICE, power_lost_cause);
    if (ambient.railed)
        return step_fail(step, QUALITY_OUT_OF_RANGE, railed_cause);

    /* The offset creeps, so our span is between two neighbouring blocks. */
    double span = top.mean - (step->config->sequence == SEQUENCE_MAKERS ? bottom : again).mean;
    cooling.degrees_per_count = (RTD_TOP_DEGC - RTD_BOTTOM_DEGC) / span;
    double rise = excess_at(&cooling, RISE_SAMPLE);
    find_rate(step, &cooling, rise);
    if (!was_steady(step, &ambient, &cooling))
        return step_fail(step, QUALITY_NO_SIGNAL,
                         "the temperature was not steady before the heating; lengthen the period");
    step_set(step, CHANNEL_AMBIENT,
             RTD_BOTTOM_DEGC + (ambient.mean - bottom.mean) * cooling.degrees_per_count);
    if (is_railed(block_sample(&cooling.block, RISE_SAMPLE)))
        step_set_bad(step, CHANNEL_RISE, QUALITY_OUT_OF_RANGE, too_warm_cause);
    else
        step_set(step, CHANNEL_RISE, rise);
    if (step_wants_fields(step))
        print_fields(step, &cooling);
    return STEP_FINISHED;
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct settings *settings = instrument->settings;
    /* It cools faster than a real sensor, so that any period will do. */
    struct input_range rate = {0.05, 2, 0.55, 0.75}, rise = {5, 25, 14, 18};
    expectation->head_inputs = RTD_MAX_ELEMENTS;
    expect_input(expectation, CHANNEL_AMBIENT, settings->element, EXPECTED_DEGC)->range.high = 30;
    expect_input(expectation, CHANNEL_RATE, 0, rate)->key = "cooling";
    expect_input(expectation, CHANNEL_RISE, 0, rise)->key = "heating";
}

const struct instrument_type type_flowmeter = {
    .name = "flowmeter",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_IN_STEP,
    .example = {.device = "A2053\nvalues = 17+sine(2 1e-5)",
                .keys = "element = 1",
                .tolerance = 0.02,
                .blink_error = INFINITY},
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .has_fields = true,
    .describe = describe,
    .step = step,
    .expect = expect,
};
