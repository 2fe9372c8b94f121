#include "gateway/lwdaq/instruments/resistance.h"

#include <math.h>
#include <strings.h>

#include "gateway/lwdaq/instruments/resistance_sequences.h"
#include "proto/bytes.h"

/* As shares of the span between the references: the error of a good reading, which is 0.02 degC on
 * a thermometer, and the part of it that a moving offset may cause. The rest is left for noise. */
#define MAX_ERROR 0.00194
#define MAX_DOUBT 0.0015

/* Before each retake, for the offset to die away. Its longest known time constant is 100 ms. */
static const nanos retake_waits[] = {100 * MILLISECOND, 500 * MILLISECOND};

/* Among the numbers of `result_elements`. */
enum { ELEMENT_BOTTOM = RTD_MAX_ELEMENTS + 1, ELEMENT_TOP };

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

const struct key_type key_result_elements = {sizeof(struct integer_list), "integers, `B`, `T`",
                                             parse_result_elements};

/* The count of `elements` if it is not among them. */
static size_t channel_of(const struct resistance_settings *settings, uint32_t element)
{
    size_t channel = 0;
    while (channel < settings->elements.count && settings->elements.items[channel] != element)
        channel++;
    return channel;
}

static void describe_fields(struct description *description)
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

void resistance_describe(struct description *description, const char *unit)
{
    struct resistance_settings *settings = description->instrument->settings;
    const char *name = description->instrument->head = rtd_head_names[settings->head];
    unsigned most = rtd_heads[settings->head].element_count;
    if (!section_find(description->instrument->section, "elements"))
        settings->elements.count = MIN(settings->elements.count, most);
    for (size_t i = 0; i < settings->elements.count; i++) {
        uint32_t element = settings->elements.items[i];
        if (element > most)
            describe_error(description, "elements", "an %s has no element %u; use 1 to %u", name,
                           element, most);
        for (size_t earlier = 0; earlier < i; earlier++)
            if (settings->elements.items[earlier] == element)
                describe_error(description, "elements", "%u is listed twice; list it once",
                               element);
        declare_channel(description, unit, "%u", element);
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

static void order_channels(struct step *step, bool railed)
{
    struct resistance_state *state = step->state;
    for (uint8_t i = 0; i < step->config->channel_count; i++)
        if (state->railed[i] == railed)
            state->order[state->count++] = i;
}

/* A sensor that was at a rail goes last, where it disturbs no other. A retake leaves it out. */
static enum step_verdict ask(struct step *step, nanos makers_period)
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

static void report(struct step *step, size_t channel, struct share share)
{
    const struct resistance_settings *settings = step->settings;
    if (share.doubt > MAX_DOUBT)
        step_set_bad(step, channel, QUALITY_NO_SIGNAL, "the head's offset does not settle");
    else
        step_set(step, channel,
                 settings->bottom + share.value * (settings->top - settings->bottom));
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

enum step_verdict resistance_step(struct step *step, nanos makers_period)
{
    if (step->number == 0)
        return ask(step, makers_period);

    struct resistance_state *state = step->state;
    struct share shares[RTD_MAX_ELEMENTS];
    if (!resistance_sequences[step->config->sequence].take(step, makers_period, shares))
        return STEP_FINISHED;
    bool doubtful = false;
    for (size_t i = 0; i < state->count; i++) {
        state->railed[state->order[i]] = shares[i].railed;
        doubtful |= !shares[i].railed && shares[i].doubt > MAX_DOUBT;
    }
    if (doubtful && step->number <= ARRAY_LEN(retake_waits))
        return ask(step, makers_period);
    for (size_t i = 0; i < step->config->channel_count; i++)
        if (state->railed[i])
            step_set_bad(step, i, QUALITY_OUT_OF_RANGE, railed_cause);
    for (size_t i = 0; i < state->count; i++)
        if (!shares[i].railed)
            report(step, state->order[i], shares[i]);
    if (step_owes_fields(step))
        print_fields(step);
    return STEP_FINISHED;
}
