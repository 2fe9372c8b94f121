#include "cli/selftest/comparison.h"

#include <fnmatch.h>
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/engine/operations.h"
#include "gateway/lwdaq/instruments/resistance.h"
#include "proto/bytes.h"
#include "proto/names.h"

/* Ours come first and last, so that a steady drift of the truth cancels. */
enum { READINGS = 5, FLOWMETER_READINGS = 2, SEQUENCES = 2 };
#define FLOWMETER_REST (30 * SECOND)

/* How far two sound readings may differ, before any scale. Other channels are only shown. */
static const struct {
    const char *type, *channel;
    double difference;
} agreements[] = {
    {"flowmeter", "*.rate", 0.01}, {"voltmeter", "*.[12]", 0.002}, {"adc", "*", 0.002},
    {"waveform", "*.mean", 0.002}, {"inclinometer", "*", 0.001},   {"diagnostic", "*_v", 0.01},
    {"diagnostic", "*_ma", 1},     {"camera", "*.mean", 2},        {"bcam", "*.[xy]", 0.5},
    {"rasnik", "*.[xy]", 1},       {"wps", "*.left", 1},           {"wps", "*.right", 1},
};

/* The readings of one channel by one sequence. */
struct series {
    unsigned good;
    double sum, least, most;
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
    series->least = series->good ? fmin(series->least, channel->value) : channel->value;
    series->most = series->good ? fmax(series->most, channel->value) : channel->value;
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
static double agreement_of(const struct instrument_config *instrument,
                           const struct channel_config *channel)
{
    double scale = channel->curve ? NAN : fabs(channel->scale);
    if (is_resistive(instrument))
        return 2 * resistance_accuracy(instrument->settings) * scale;
    for (size_t i = 0; i < ARRAY_LEN(agreements); i++)
        if (strcmp(agreements[i].type, instrument->type_name) == 0 &&
            fnmatch(agreements[i].channel, channel->name, 0) == 0)
            return agreements[i].difference * scale;
    return NAN;
}

static double mean_of(const struct series *series)
{
    return series->good ? series->sum / series->good : NAN;
}

struct finding {
    enum verdict verdict;
    double difference, allowed;
};

/* What the readings of either sequence vary among themselves is allowed too. */
static struct finding judge_channel(const struct comparison *comparison, uint32_t index)
{
    const struct instrument_config *instrument = comparison->instrument;
    const struct series *ours = &comparison->series[index][SEQUENCE_LWGATE];
    const struct series *theirs = &comparison->series[index][SEQUENCE_MAKERS];
    struct finding finding = {NOT_TESTABLE, mean_of(ours) - mean_of(theirs),
                              agreement_of(instrument, &instrument->channels[index]) +
                                  (ours->most - ours->least) + (theirs->most - theirs->least)};
    if (!isnan(finding.allowed) && (ours->good || theirs->good))
        finding.verdict = verdict_of(fabs(finding.difference) <= finding.allowed);
    return finding;
}

static enum verdict judge_instrument(const struct comparison *comparison)
{
    enum verdict verdict = NOT_TESTABLE;
    for (uint32_t i = 0; i < comparison->instrument->channel_count && verdict != REFUTED; i++) {
        enum verdict own = judge_channel(comparison, i).verdict;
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
                          struct report *report)
{
    const struct channel_config *channel = &comparison->instrument->channels[index];
    const struct series *ours = &comparison->series[index][SEQUENCE_LWGATE];
    const struct series *theirs = &comparison->series[index][SEQUENCE_MAKERS];
    struct finding finding = judge_channel(comparison, index);
    char cells[4][CELL_SIZE];
    report_detail(report, "%-20s %12s %12s %11s %9s%s%s%s", channel->name,
                  cell(cells[0], mean_of(ours), 7, quality_name(ours->fault)),
                  cell(cells[1], mean_of(theirs), 7, quality_name(theirs->fault)),
                  cell(cells[2], finding.difference, 2, "-"),
                  cell(cells[3], finding.allowed, 2, "-"), *channel->unit ? "  " : "",
                  channel->unit, finding.verdict == REFUTED ? "  differs" : "");
}

static void print_comparison(const struct comparison *comparison, struct report *report)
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
                       struct report *report, const bool *stop)
{
    struct comparison comparison = {.engine = engine,
                                    .caller = caller_new(engine, &origin, NULL, NULL),
                                    .instrument = instrument,
                                    .stop = stop,
                                    .quickest = {NEVER, NEVER}};
    bool whole = read_in_turn(&comparison);
    caller_free(comparison.caller);
    if (whole)
        print_comparison(&comparison, report);
    else
        report_failure(report, comparison.cause);
    report->incomplete |= !has_answered(&comparison);
    return whole && has_answered(&comparison);
}
