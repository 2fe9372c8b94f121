/* Gas flow from how fast a heated sensor on an A2053 cools. */
#include <math.h>

#include "gateway/instruments/resistance.h"
#include "proto/bytes.h"

#define SAMPLE_PERIOD 29411750 /* 34 samples a second */
#define HEATING_TIME (2 * SECOND)
#define USUAL_PERIOD (120 * SECOND)
#define LEAST_RISE_DEGC 0.1
#define FIT_DOWN_TO 0.02 /* of the rise; below that, noise rules the logarithm */
#define MOST_RESIDUAL 0.25
#define MOST_LEFT_OVER 0.005 /* of the rise: the heat of an earlier reading */
#define USUAL_RATE 0.25
enum { LEAST_FITTED = 17 };
enum { REFERENCE_SAMPLES = 340, AMBIENT_SAMPLES = 34, COOLING_SAMPLES = 306, FIT_FROM = 36 };
enum { CHANNEL_RATE, CHANNEL_AMBIENT, CHANNEL_RISE, CHANNEL_RESIDUAL };

struct settings {
    uint32_t element;
};

static const struct key keys[] = {
    {KEY(struct settings, element, key_integer), .fallback = "11", .min = 1, .max = A2053_ELEMENTS,
     .doc = "The sensor to heat"},
    {0},
};

static void describe(struct description *description)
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

static enum step_verdict ask(struct step *step)
{
    const struct settings *settings = step->settings;
    struct job_list *jobs = &step->jobs;
    unsigned sensor = rtd_select_bit(settings->element);
    jobs_select(jobs, step->device, TYPE_NULL);
    jobs_seek(jobs, 0);
    jobs_block(jobs, RTD_BOTTOM, SETTLING_TIME, (struct sampling){.count = REFERENCE_SAMPLES});
    jobs_block(jobs, sensor, SETTLING_TIME,
               (struct sampling){.count = AMBIENT_SAMPLES, .period = SAMPLE_PERIOD});
    jobs_command(jobs, WORD_WAKE | sensor | A2053_HEATER);
    jobs_timed(jobs, JOB_DELAY, HEATING_TIME);
    jobs_block(jobs, sensor, SETTLING_TIME,
               (struct sampling){.count = COOLING_SAMPLES, .period = SAMPLE_PERIOD});
    jobs_block(jobs, RTD_TOP, SETTLING_TIME, (struct sampling){.count = REFERENCE_SAMPLES});
    jobs_block(jobs, RTD_BOTTOM, SETTLING_TIME, (struct sampling){.count = RECHECK_SAMPLES});
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0,
               2 * (2 * REFERENCE_SAMPLES + AMBIENT_SAMPLES + COOLING_SAMPLES + RECHECK_SAMPLES));
    return STEP_SEND_JOBS;
}

/* A straight line through the logarithms, by least squares. */
static void fit_cooling(struct step *step, const double *logarithms, size_t count)
{
    double middle = (double)(count - 1) / 2, mean = 0, covariance = 0, variance = 0, misses = 0;
    for (size_t i = 0; i < count; i++) {
        mean += logarithms[i] / (double)count;
        covariance += ((double)i - middle) * logarithms[i];
        variance += pow((double)i - middle, 2);
    }
    double slope = covariance / variance;
    for (size_t i = 0; i < count; i++)
        misses += pow(logarithms[i] - mean - slope * ((double)i - middle), 2);
    double residual = sqrt(misses / (double)count);
    if (slope < 0 && residual <= MOST_RESIDUAL)
        step_set(step, CHANNEL_RATE, -slope / to_seconds(SAMPLE_PERIOD));
    else
        step_set_bad(step, CHANNEL_RATE, QUALITY_NO_SIGNAL, "the sensor did not cool steadily");
    step_set(step, CHANNEL_RESIDUAL, residual);
}

/* In counts a second, beyond what its noise explains. */
static double drift_of(const struct block *block)
{
    const uint8_t *bytes = block->bytes;
    struct block early = take_block(&bytes, block->count / 2);
    struct block late = take_block(&bytes, block->count / 2);
    double noise = hypot(early.deviation, late.deviation) / sqrt(late.count);
    return (fabs(late.mean - early.mean) - 4 * noise) / (to_seconds(SAMPLE_PERIOD) * late.count);
}

static enum step_verdict step(struct step *step)
{
    if (step->number == 0)
        return ask(step);

    const uint8_t *bytes = step->bytes;
    struct block bottom = take_block(&bytes, REFERENCE_SAMPLES);
    struct block ambient = take_block(&bytes, AMBIENT_SAMPLES);
    struct block cooling = take_block(&bytes, COOLING_SAMPLES);
    struct block top = take_block(&bytes, REFERENCE_SAMPLES);
    struct block again = take_block(&bytes, RECHECK_SAMPLES);
    if (!references_are_good(step, &bottom, &top, &again))
        return STEP_FINISHED;
    if (ambient.railed || cooling.railed)
        return step_fail(step, QUALITY_OUT_OF_RANGE, railed_cause);

    double degrees_per_count = (RTD_TOP_DEGC - RTD_BOTTOM_DEGC) / (top.mean - bottom.mean);
    double rise = (block_sample(&cooling, 1) - ambient.mean) * degrees_per_count;
    double logarithms[COOLING_SAMPLES - FIT_FROM];
    size_t count = 0;
    for (; count < ARRAY_LEN(logarithms) && rise >= LEAST_RISE_DEGC; count++) {
        double excess =
            (block_sample(&cooling, FIT_FROM + count) - ambient.mean) * degrees_per_count;
        if (excess < FIT_DOWN_TO * rise)
            break;
        logarithms[count] = log(excess);
    }
    if (count >= LEAST_FITTED)
        fit_cooling(step, logarithms, count);
    else
        step_fail(step, QUALITY_NO_SIGNAL, "the sensor did not stay above its ambient temperature");
    const struct reading *rate = &step->readings[CHANNEL_RATE];
    double left_over = drift_of(&ambient) * fabs(degrees_per_count) /
                       (rate->quality == QUALITY_GOOD ? rate->value : USUAL_RATE);
    if (left_over > MOST_LEFT_OVER * fmax(rise, 1))
        return step_fail(step, QUALITY_NO_SIGNAL,
                         "the temperature was not steady before the heating; lengthen the period");
    step_set(step, CHANNEL_AMBIENT,
             RTD_BOTTOM_DEGC + (ambient.mean - bottom.mean) * degrees_per_count);
    step_set(step, CHANNEL_RISE, rise);
    return STEP_FINISHED;
}

const struct instrument_type type_flowmeter = {
    .name = "flowmeter",
    .keys = keys,
    .settings_size = sizeof(struct settings),
    .describe = describe,
    .step = step,
};
