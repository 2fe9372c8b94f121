#include "gateway/lwdaq/instruments/resistance.h"

#include <math.h>
#include <strings.h>

#include "gateway/lwdaq/instruments/guard.h"
#include "proto/bytes.h"

/* As shares of the span between the references: the error of a good reading, which is 0.02 degC on
 * a thermometer, and the part of it that a moving offset may cause. The rest is left for noise. */
#define MAX_ERROR 0.00194
#define MAX_UNCERTAINTY 0.0015

#define GAUGE_SAMPLE_PERIOD (147 * MICROSECOND) /* a block of 50 ms */

/* Before each retake, for the offset to die away. Its longest known time constant is 100 ms. */
static const nanos retake_waits[] = {100 * MILLISECOND, 500 * MILLISECOND};

/* Among the numbers of `result_elements`. */
enum { ELEMENT_BOTTOM = RTD_MAX_ELEMENTS + 1, ELEMENT_TOP };

struct resistance_state {
    bool railed[RTD_MAX_ELEMENTS];   /* by channel, when it was last read */
    uint8_t order[RTD_MAX_ELEMENTS]; /* the channels that the running step reads */
    size_t count, healthy;           /* the healthy ones come first */
};

static bool parse_result_element(const struct key_input *input, void *field)
{
    bool is_bottom = strcasecmp(input->text, "B") == 0;
    if (!is_bottom && strcasecmp(input->text, "T") != 0)
        return key_integer.parse(input, field);
    *(uint32_t *)field = is_bottom ? ELEMENT_BOTTOM : ELEMENT_TOP;
    return true;
}

static bool parse_result_elements(const struct key_input *input, void *field)
{
    struct integer_list *list = field;
    list->items = key_parse_list(input, sizeof *list->items, parse_result_element, &list->count);
    return list->items;
}

static const struct key_type key_result_elements = {sizeof(struct integer_list),
                                                    "integers, `B`, `T`", parse_result_elements};

/* The count of `elements` if it is not among them. */
static size_t channel_of(const struct resistance_settings *settings, uint32_t element)
{
    size_t channel = 0;
    while (channel < settings->elements.count && settings->elements.items[channel] != element)
        channel++;
    return channel;
}

static void describe_fields(struct instrument_description *description)
{
    struct resistance_settings *settings = description->instrument->settings;
    if (!settings->result_elements.count)
        settings->result_elements = settings->elements;
    for (size_t i = 0; i < settings->result_elements.count; i++) {
        uint32_t element = settings->result_elements.items[i];
        if (element < ELEMENT_BOTTOM && channel_of(settings, element) == settings->elements.count)
            describe_error(description, "result_elements",
                           "element %u is not read; add it to elements", element);
    }
}

static void resistance_describe(struct instrument_description *description, const char *unit)
{
    struct resistance_settings *settings = description->instrument->settings;
    const char *name = description->instrument->head = rtd_head_names[settings->head];
    unsigned max = rtd_heads[settings->head].element_count;
    if (!section_find(description->instrument->section, "elements"))
        settings->elements.count = MIN(settings->elements.count, max);
    for (size_t i = 0; i < settings->elements.count; i++) {
        uint32_t element = settings->elements.items[i];
        if (element > max)
            describe_error(description, "elements", "an %s has no element %u; use 1 to %u", name,
                           element, max);
        for (size_t earlier = 0; earlier < i; earlier++)
            if (settings->elements.items[earlier] == element)
                describe_error(description, "elements", "%u is listed twice; list it once",
                               element);
        /* A recorded head spans -8 to 53 degC, and another has half its gain. */
        declare_channel(description, unit, "%u", element)->raw_range =
            *unit ? (struct raw_range){-40, 90} : (struct raw_range){0, 0};
    }
    describe_fields(description);
}

bool is_resistive(const struct instrument_config *instrument)
{
    return instrument->type == &type_thermometer || instrument->type == &type_gauge;
}

double resistance_accuracy(const struct resistance_settings *settings)
{
    return MAX_ERROR * fabs(settings->top - settings->bottom);
}

/* A sensor's place between the references, from 0 at the bottom to 1 at the top. */
struct ratio {
    double value, uncertainty;
    bool railed;
};

/* How one sequence asks for the channels in the state's `order`, and takes their ratios from its
 * bytes. `take` is false if the references failed the step. */
struct resistance_sequence {
    void (*ask)(struct step *step, nanos makers_period);
    bool (*take)(struct step *step, nanos makers_period, struct ratio *ratios);
};

/* Samples in our blocks. They come at half the makers' rate, so a sensor's block lasts as long as
 * theirs. Each block begins with samples that are dropped while the input settles. */
enum { WAKING_SAMPLES = 136, BOTTOM_SAMPLES = 34, TOP_SAMPLES = 85, SENSOR_SAMPLES = 170 };

static const struct rtd_head *head_of(const struct step *step)
{
    return &rtd_heads[((const struct resistance_settings *)step->settings)->head];
}

static unsigned sensor_word(const struct step *step, size_t place_in_order)
{
    const struct resistance_settings *settings = step->settings;
    const struct resistance_state *state = step->state;
    uint32_t element = settings->elements.items[state->order[place_in_order]];
    return head_of(step)->enable | head_of(step)->elements[element - 1];
}

/* Ours: each sensor and the top reference, with the bottom one before and after each. The top one
 * follows the healthy sensors, when the offset is at its steadiest. The settling is part of each
 * sampling job, so that a crate's relay can serve others meanwhile. */

static uint32_t settling_samples(nanos makers_period)
{
    return (uint32_t)((SETTLING_TIME + 2 * makers_period - 1) / (2 * makers_period));
}

static void ask_block(struct step *step, unsigned word, uint32_t count, nanos makers_period)
{
    count += settling_samples(makers_period);
    jobs_command(&step->jobs, WORD_WAKE | word);
    jobs_sample(&step->jobs, (struct sampling){.count = count, .period = 2 * makers_period});
}

static struct sample_block take_settled(const uint8_t **bytes, uint32_t count, nanos makers_period)
{
    *bytes += 2 * (size_t)settling_samples(makers_period);
    return take_block(bytes, count);
}

static void ask_bracketed(struct step *step, nanos period)
{
    const struct resistance_state *state = step->state;
    const struct rtd_head *head = head_of(step);
    unsigned bottom = head->enable | head->bottom;
    jobs_seek(&step->jobs, 0);
    ask_block(step, bottom, WAKING_SAMPLES + BOTTOM_SAMPLES, period);
    for (size_t i = 0; i <= state->count; i++) {
        if (i == state->healthy)
            ask_block(step, head->enable | head->top, TOP_SAMPLES, period);
        else
            ask_block(step, sensor_word(step, i - (i > state->healthy)), SENSOR_SAMPLES, period);
        ask_block(step, bottom, BOTTOM_SAMPLES, period);
    }
    jobs_sleep(&step->jobs);
    jobs_fetch(&step->jobs, 2 * WAKING_SAMPLES, jobs_stored(&step->jobs) - 2 * WAKING_SAMPLES);
}

/* Wherever the relay paused, an input's offset lay between those of the two blocks around it. */
static struct ratio above_bottom(const struct sample_block *input,
                                 const struct sample_block around[2])
{
    return (struct ratio){input->mean - (around[0].mean + around[1].mean) / 2,
                          fabs(around[1].mean - around[0].mean) / 2, input->railed};
}

static bool take_bracketed(struct step *step, nanos period, struct ratio *ratios)
{
    const struct resistance_state *state = step->state;
    const uint8_t *bytes = step->bytes;
    struct sample_block inputs[RTD_MAX_ELEMENTS + 1], bottoms[RTD_MAX_ELEMENTS + 2];
    size_t top = state->healthy;
    bottoms[0] = take_settled(&bytes, BOTTOM_SAMPLES, period);
    for (size_t i = 0; i <= state->count; i++) {
        inputs[i] = take_settled(&bytes, i == top ? TOP_SAMPLES : SENSOR_SAMPLES, period);
        bottoms[i + 1] = take_settled(&bytes, BOTTOM_SAMPLES, period);
    }
    for (size_t i = 0; i <= state->count; i++)
        if (!references_are_good(step, &bottoms[i], &inputs[top], &bottoms[i + 1]))
            return false;
    struct ratio span = above_bottom(&inputs[top], &bottoms[top]);
    for (size_t i = 0; i < state->count; i++) {
        size_t at = i + (i >= top);
        ratios[i] = above_bottom(&inputs[at], &bottoms[at]);
        ratios[i].value /= span.value;
        ratios[i].uncertainty =
            (ratios[i].uncertainty + fabs(ratios[i].value) * span.uncertainty) / fabs(span.value);
    }
    return true;
}

/* The makers': the bottom reference, the sensor and the top reference, for each sensor. We add a
 * last block of the bottom one, without which a head that was pulled out would go unnoticed. */

static void ask_as_makers(struct step *step, nanos period)
{
    const struct resistance_state *state = step->state;
    const struct rtd_head *head = head_of(step);
    struct job_list *jobs = &step->jobs;
    struct sampling sampling = {.count = USUAL_BLOCK.count, .period = period};
    unsigned bottom = head->enable | head->bottom;
    /* Their program clears RAM while the head wakes, which not every relay can do. */
    jobs_command(jobs, WORD_WAKE | bottom);
    jobs_timed(jobs, JOB_DELAY, (nanos)state->count * SETTLING_TIME);
    jobs_seek(jobs, 0);
    for (size_t i = 0; i < state->count; i++) {
        jobs_block(jobs, bottom, SETTLING_TIME, sampling);
        jobs_block(jobs, sensor_word(step, i), SETTLING_TIME, sampling);
        jobs_block(jobs, head->enable | head->top, SETTLING_TIME, sampling);
    }
    jobs_block(jobs, bottom, SETTLING_TIME, sampling);
    jobs_sleep(jobs);
    jobs_fetch(jobs, 0, jobs_stored(jobs));
}

static bool take_as_makers(struct step *step, nanos period, struct ratio *ratios)
{
    const struct resistance_state *state = step->state;
    const uint8_t *bytes = step->bytes;
    uint32_t count = USUAL_BLOCK.count;
    struct sample_block bottom = take_block(&bytes, count);
    for (size_t i = 0; i < state->count; i++) {
        struct sample_block sensor = take_block(&bytes, count), top = take_block(&bytes, count);
        struct sample_block next = take_block(&bytes, count);
        if (!references_are_good(step, &bottom, &top, &next))
            return false;
        double span = top.mean - bottom.mean, ratio = (sensor.mean - bottom.mean) / span;
        /* During a pause of the relay, the offset may have fallen and crept back. */
        double moved = fmax(fabs(next.mean - bottom.mean), 3 * block_trend(&bottom));
        double uncertainty = fmax(fabs(ratio), fabs(1 - ratio)) * moved;
        ratios[i] = (struct ratio){ratio, uncertainty / fabs(span), sensor.railed};
        bottom = next;
    }
    return true;
}

static const struct resistance_sequence resistance_sequences[] = {
    [SEQUENCE_LWGATE] = {ask_bracketed, take_bracketed},
    [SEQUENCE_MAKERS] = {ask_as_makers, take_as_makers}};

static void order_channels(struct step *step, bool railed)
{
    struct resistance_state *state = step->state;
    for (uint8_t i = 0; i < step->config->channel_count; i++)
        if (state->railed[i] == railed)
            state->order[state->count++] = i;
}

/* A sensor that was at a rail goes last, where it disturbs no other. A retake leaves it out. */
static enum step_status ask(struct step *step, nanos makers_period)
{
    const struct resistance_settings *settings = step->settings;
    const struct rtd_head *head = &rtd_heads[settings->head];
    struct resistance_state *state = step->state;
    state->count = 0;
    order_channels(step, false);
    state->healthy = state->count;
    jobs_select(&step->jobs, step->device, TYPE_NULL);
    if (step->number == 0) {
        order_channels(step, true);
    } else {
        jobs_command(&step->jobs, WORD_WAKE | head->enable | head->bottom);
        jobs_timed(&step->jobs, JOB_DELAY, retake_waits[step->number - 1]);
    }
    step->first_used = step->number;
    resistance_sequences[step->config->sequence].ask(step, makers_period);
    return STEP_SEND_JOBS;
}

static void report(struct step *step, size_t channel, struct ratio ratio)
{
    const struct resistance_settings *settings = step->settings;
    if (ratio.uncertainty > MAX_UNCERTAINTY)
        step_set_bad(step, channel, QUALITY_NO_SIGNAL, "the head's offset does not settle");
    else
        step_set(step, channel,
                 settings->bottom + ratio.value * (settings->top - settings->bottom));
}

static void print_fields(struct step *step)
{
    const struct resistance_settings *settings = step->settings;
    for (size_t i = 0; i < settings->result_elements.count; i++) {
        uint32_t element = settings->result_elements.items[i];
        step_add_fields(step, "%.3f",
                        element == ELEMENT_BOTTOM ? settings->bottom
                        : element == ELEMENT_TOP
                            ? settings->top
                            : step->readings[channel_of(settings, element)].value);
    }
}

/* `makers_period` is the time between the 340 samples of one of their blocks. */
static enum step_status resistance_step(struct step *step, nanos makers_period)
{
    if (step->number == 0)
        return ask(step, makers_period);

    struct resistance_state *state = step->state;
    struct ratio ratios[RTD_MAX_ELEMENTS];
    if (!resistance_sequences[step->config->sequence].take(step, makers_period, ratios))
        return STEP_FINISHED;
    bool uncertain = false;
    for (size_t i = 0; i < state->count; i++) {
        state->railed[state->order[i]] = ratios[i].railed;
        uncertain |= !ratios[i].railed && ratios[i].uncertainty > MAX_UNCERTAINTY;
    }
    if (uncertain && step->number <= ARRAY_LEN(retake_waits))
        return ask(step, makers_period);
    for (size_t i = 0; i < step->config->channel_count; i++)
        if (state->railed[i])
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
    for (size_t i = 0; i < state->count; i++)
        if (!ratios[i].railed)
            report(step, state->order[i], ratios[i]);
    if (step_wants_fields(step))
        print_fields(step);
    return STEP_FINISHED;
}

#define RESISTANCE_KEYS                                                                            \
    {KEY(struct resistance_settings, head, key_choice), .choices = rtd_head_names,                 \
     .fallback = "A2053", .doc = "They have 11, 4, 2 and 8 elements"},                             \
        {KEY(struct resistance_settings, elements, key_integers), .fallback = "1 2 3 4", .min = 1, \
         .max = RTD_MAX_ELEMENTS, .doc = "The sensors to read. On an A3022 the default is `1 2`"}, \
    {                                                                                              \
        KEY(struct resistance_settings, result_elements, key_result_elements),                     \
            .min = 1, .max = RTD_MAX_ELEMENTS,                                                     \
            .doc = "The fields of its line in a results file: some of `elements`, and `B` and "    \
                   "`T` for the references. By default `elements`"                                 \
    }

/* The thermometer: platinum sensors, on the straight line through the head's references. */

static const struct key thermometer_keys[] = {RESISTANCE_KEYS, {0}};

static void thermometer_describe(struct instrument_description *description)
{
    struct resistance_settings *settings = description->instrument->settings;
    settings->bottom = RTD_BOTTOM_DEGC;
    settings->top = RTD_TOP_DEGC;
    resistance_describe(description, "degC");
}

static enum step_status thermometer_step(struct step *step)
{
    return resistance_step(step, USUAL_BLOCK.period);
}

static void expect(const struct instrument_config *instrument, struct expectation *expectation)
{
    const struct resistance_settings *settings = instrument->settings;
    expectation->head_inputs = rtd_heads[settings->head].element_count;
    for (size_t i = 0; i < settings->elements.count; i++) {
        struct expected_input *input =
            expect_input(expectation, i, settings->elements.items[i], EXPECTED_DEGC);
        input->scale = (settings->top - settings->bottom) / (RTD_TOP_DEGC - RTD_BOTTOM_DEGC);
        input->offset = settings->bottom - input->scale * RTD_BOTTOM_DEGC;
    }
}

const struct instrument_type type_thermometer = {
    .name = "thermometer",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2053\nvalues = 19+sine(2 1e-5) 24 26 18 30 12",
                .keys = "elements = 1 2 3 4 5 6",
                .tolerance = 0.02},
    .keys = thermometer_keys,
    .settings_size = sizeof(struct resistance_settings),
    .state_size = sizeof(struct resistance_state),
    .has_fields = true,
    .describe = thermometer_describe,
    .step = thermometer_step,
    .expect = expect,
};

/* The gauge: any resistive sensor, with the values of the references given. */

static const struct key gauge_keys[] = {
    RESISTANCE_KEYS,
    {KEY(struct resistance_settings, bottom, key_real), .fallback = "15.38",
     .doc = "The reading that the bottom reference stands for"},
    {KEY(struct resistance_settings, top, key_real), .fallback = "25.69",
     .doc = "Likewise for the top one"},
    {0},
};

static void gauge_describe(struct instrument_description *description)
{
    const struct resistance_settings *settings = description->instrument->settings;
    if (settings->bottom == settings->top)
        describe_error(description, "top", "it equals bottom; give the two references' own values");
    const struct section *section = description->instrument->section;
    bool own_scale = section_find(section, "bottom") || section_find(section, "top");
    resistance_describe(description, own_scale ? "" : "degC");
}

static enum step_status gauge_step(struct step *step)
{
    return resistance_step(step, GAUGE_SAMPLE_PERIOD);
}

const struct instrument_type type_gauge = {
    .name = "gauge",
    .head_check = HEAD_CHECK_IN_STEP,
    .power_check = POWER_CHECK_REPEAT,
    .example = {.device = "A2053\nvalues = 19+sine(2 1e-5) 24",
                .keys = "elements = 1 2",
                .tolerance = 0.02},
    .keys = gauge_keys,
    .settings_size = sizeof(struct resistance_settings),
    .state_size = sizeof(struct resistance_state),
    .has_fields = true,
    .describe = gauge_describe,
    .step = gauge_step,
    .expect = expect,
};
