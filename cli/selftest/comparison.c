#include <fnmatch.h>
#include <math.h>
#include <string.h>

#include "cli/selftest/tests.h"
#include "gateway/base/text.h"
#include "gateway/engine/operations.h"
#include "gateway/lwdaq/instruments/resistance.h"
#include "proto/bytes.h"
#include "proto/names.h"

/* Ours come first and last, so that a steady drift of the real value cancels. */
enum { READINGS = 5, FLOWMETER_READINGS = 2, SEQUENCES = 2 };
#define FLOWMETER_REST (30 * SECOND)

/* How far two good readings may differ, before any scale. Other channels are only shown. */
static const struct {
    const char *type, *channel;
    double difference;
} tolerances[] = {
    {"flowmeter", "*.rate", 0.01}, {"voltmeter", "*.[12]", 0.002}, {"adc", "*", 0.002},
    {"waveform", "*.mean", 0.002}, {"inclinometer", "*", 0.001},   {"diagnostic", "*_v", 0.01},
    {"diagnostic", "*_ma", 1},     {"camera", "*.mean", 2},        {"bcam", "*.[xy]", 0.5},
    {"rasnik", "*.[xy]", 1},       {"wps", "*.left", 1},           {"wps", "*.right", 1},
};

/* The readings of one channel by one sequence. */
struct series {
    unsigned good;
    double sum, min, max;
    enum quality fault; /* of the last that was not good */
};

struct comparison {
    struct engine *engine;
    struct caller *caller;
    struct instrument_config *instrument;
    const bool *stop;
    struct series series[MAX_INSTRUMENT_CHANNELS][SEQUENCES];
    nanos quickest[SEQUENCES];
    char cause[200];
};

static const struct adapter_config origin = {.label = "selftest", .access = ACCESS_CONTROL};

static enum result_code operate(struct comparison *comparison, struct operation operation)
{
    caller_start(comparison->caller, &operation, NULL);
    while (caller_code(comparison->caller) == RESULT_PENDING && !*comparison->stop)
        loop_turn(engine_loop(comparison->engine));
    return caller_code(comparison->caller);
}

static void add_reading(struct series *series, const struct channel *channel)
{
    if (status_quality(channel->status) != QUALITY_GOOD) {
        series->fault = status_quality(channel->status);
        return;
    }
    series->min = series->good ? fmin(series->min, channel->value) : channel->value;
    series->max = series->good ? fmax(series->max, channel->value) : channel->value;
    series->sum += channel->value;
    series->good++;
}

/* False if nothing was measured, so that the channels hold no new readings. */
static bool read_once(struct comparison *comparison, enum job_sequence sequence)
{
    struct instrument_config *instrument = comparison->instrument;
    nanos began = clock_now();
    instrument->sequence = sequence;
    enum result_code code =
        operate(comparison, (struct operation){.kind = OPERATION_ACQUIRE,
                                               .target = (uint16_t)instrument->number});
    if (code != RESULT_DONE)
        text_format(comparison->cause, sizeof comparison->cause, "%s",
                    *comparison->stop ? "interrupted" : caller_cause(comparison->caller));
    if (code != RESULT_DONE && code != RESULT_NOT_GOOD)
        return false;
    comparison->quickest[sequence] = MIN(comparison->quickest[sequence], clock_now() - began);
    for (uint32_t i = 0; i < instrument->channel_count; i++)
        add_reading(&comparison->series[i][sequence],
                    engine_channel(comparison->engine, instrument->channels[i].number));
    return true;
}

/* The driver counts the time, on its own supply monitor. */
static void let_sensor_cool(struct comparison *comparison)
{
    const struct driver_config *driver = comparison->instrument->driver;
    nanos piece = MIN(driver->max_job, SECOND);
    struct operation delay = {.kind = OPERATION_JOB,
                              .target = (uint16_t)driver->number,
                              .device = MONITOR_ZERO,
                              .job = JOB_DELAY,
                              .delay = (uint32_t)(piece / TICK_NS)};
    for (nanos waited = 0; waited < FLOWMETER_REST && operate(comparison, delay) == RESULT_DONE;)
        waited += piece;
}

static bool read_in_turn(struct comparison *comparison)
{
    bool heats = comparison->instrument->type == &type_flowmeter;
    for (unsigned i = 0; i < (heats ? FLOWMETER_READINGS : READINGS); i++) {
        if (heats && i && comparison->series[0][SEQUENCE_LWGATE].fault != QUALITY_STOPPED)
            let_sensor_cool(comparison);
        if (!read_once(comparison, i % 2 ? SEQUENCE_MAKERS : SEQUENCE_LWGATE))
            return false;
    }
    return true;
}

/* NaN for a channel that is not judged. */
static double tolerance_of(const struct instrument_config *instrument,
                           const struct channel_config *channel)
{
    double scale = channel->curve ? NAN : fabs(channel->scale);
    if (is_resistive(instrument))
        return 2 * resistance_accuracy(instrument->settings) * scale;
    for (size_t i = 0; i < ARRAY_LEN(tolerances); i++)
        if (strcmp(tolerances[i].type, instrument->type_name) == 0 &&
            fnmatch(tolerances[i].channel, channel->name, 0) == 0)
            return tolerances[i].difference * scale;
    return NAN;
}

static double mean_of(const struct series *series)
{
    return series->good ? series->sum / series->good : NAN;
}

struct channel_result {
    enum selftest_verdict verdict;
    double difference, allowed;
};

/* What the readings of either sequence vary among themselves is allowed too. */
static struct channel_result judge_channel(const struct comparison *comparison, uint32_t index)
{
    const struct instrument_config *instrument = comparison->instrument;
    const struct series *ours = &comparison->series[index][SEQUENCE_LWGATE];
    const struct series *theirs = &comparison->series[index][SEQUENCE_MAKERS];
    struct channel_result result = {NOT_TESTABLE, mean_of(ours) - mean_of(theirs),
                                    tolerance_of(instrument, &instrument->channels[index]) +
                                        (ours->max - ours->min) + (theirs->max - theirs->min)};
    if (!isnan(result.allowed) && (ours->good || theirs->good))
        result.verdict = verdict_of(fabs(result.difference) <= result.allowed);
    return result;
}

static enum selftest_verdict judge_instrument(const struct comparison *comparison)
{
    enum selftest_verdict verdict = NOT_TESTABLE;
    for (uint32_t i = 0; i < comparison->instrument->channel_count && verdict != REFUTED; i++) {
        enum selftest_verdict own = judge_channel(comparison, i).verdict;
        verdict = own == NOT_TESTABLE ? verdict : own;
    }
    return verdict;
}

enum { CELL_SIZE = 24 };

static const char *cell(char text[CELL_SIZE], double value, int digits, const char *otherwise)
{
    return isnan(value) ? otherwise : text_format(text, CELL_SIZE, "%.*g", digits, value);
}

static void print_channel(const struct comparison *comparison, uint32_t index,
                          struct selftest_report *report)
{
    const struct channel_config *channel = &comparison->instrument->channels[index];
    const struct series *ours = &comparison->series[index][SEQUENCE_LWGATE];
    const struct series *theirs = &comparison->series[index][SEQUENCE_MAKERS];
    struct channel_result result = judge_channel(comparison, index);
    char cells[4][CELL_SIZE];
    report_detail(report, "%-20s %12s %12s %11s %9s%s%s%s", channel->name,
                  cell(cells[0], mean_of(ours), 7, quality_name(ours->fault)),
                  cell(cells[1], mean_of(theirs), 7, quality_name(theirs->fault)),
                  cell(cells[2], result.difference, 2, "-"), cell(cells[3], result.allowed, 2, "-"),
                  *channel->unit ? "  " : "", channel->unit,
                  result.verdict == REFUTED ? "  differs" : "");
}

static void print_comparison(const struct comparison *comparison, struct selftest_report *report)
{
    report_verdict(report, judge_instrument(comparison), "Our sequence reads as the makers' does");
    report_detail(report, "%-20s %12s %12s %11s %9s", "channel", "ours", "makers'", "difference",
                  "allowed");
    for (uint32_t i = 0; i < comparison->instrument->channel_count; i++)
        print_channel(comparison, i, report);
    report_detail(report, "%-20s %12.1f %12.1f", "ms a reading",
                  1000 * to_seconds(comparison->quickest[SEQUENCE_LWGATE]),
                  1000 * to_seconds(comparison->quickest[SEQUENCE_MAKERS]));
    if (*comparison->cause)
        report_detail(report, "Not every reading was good: %s.", comparison->cause);
}

static bool has_answered(const struct comparison *comparison)
{
    const struct series *first = &comparison->series[0][SEQUENCE_LWGATE];
    return first->good || first->fault == QUALITY_OUT_OF_RANGE || first->fault == QUALITY_NO_SIGNAL;
}

bool compare_sequences(struct engine *engine, struct instrument_config *instrument,
                       struct selftest_report *report, const bool *stop)
{
    struct comparison comparison = {.engine = engine,
                                    .caller = caller_new(engine, &origin, NULL, NULL),
                                    .instrument = instrument,
                                    .stop = stop,
                                    .quickest = {NEVER, NEVER}};
    bool complete = read_in_turn(&comparison);
    caller_free(comparison.caller);
    if (complete)
        print_comparison(&comparison, report);
    else
        report_failure(report, comparison.cause);
    report->incomplete |= !has_answered(&comparison);
    return complete && has_answered(&comparison);
}
