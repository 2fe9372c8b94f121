#include "gateway/lwdaq/instruments/instrument.h"

#include <assert.h>
#include <math.h>
#include <stdarg.h>
#include <string.h>

struct channel_plan *declare_channel(struct instrument_description *description, const char *unit,
                                     const char *suffix_format, ...)
{
    assert(description->instrument->channel_count < MAX_INSTRUMENT_CHANNELS);
    struct channel_plan *plan = &description->channels[description->instrument->channel_count++];
    *plan = (struct channel_plan){.unit = unit, .main = true, .alarm_low = NAN, .alarm_high = NAN};
    va_list arguments;
    va_start(arguments, suffix_format);
    vsnprintf(plan->suffix, sizeof plan->suffix, suffix_format, arguments);
    va_end(arguments);
    return plan;
}

void declare_selection(struct instrument_description *description, uint32_t value)
{
    description->instrument->selection = description->instrument->selection * 65599 + value;
}

void describe_error(struct instrument_description *description, const char *key, const char *format,
                    ...)
{
    char text[400];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    diag_error(description->diag, section_line(description->instrument->section, key), "%s: %s",
               key, text);
}

struct job_target known_device(const struct step *step)
{
    struct job_target device = step->device;
    if (!device.held.head)
        device.held = step->config->outputs;
    return device;
}

void step_set(struct step *step, size_t channel, double value)
{
    step->readings[channel] = (struct reading){value, QUALITY_GOOD};
}

void step_set_bad(struct step *step, size_t channel, enum quality quality, const char *cause)
{
    step->readings[channel] = (struct reading){NAN, quality};
    step->cause = step->causes[channel] = cause;
}

void step_add_fields(struct step *step, const char *format, ...)
{
    if (!step->fields)
        return;
    size_t length = strlen(step->fields);
    if (length && length + 1 < RESULT_FIELDS_SIZE)
        step->fields[length++] = ' ';
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(step->fields + length, RESULT_FIELDS_SIZE - length, format, arguments);
    va_end(arguments);
}

bool step_wants_fields(const struct step *step)
{
    return step->fields && !step->cause;
}

enum step_status step_fail(struct step *step, enum quality quality, const char *cause)
{
    for (size_t i = 0; i < step->config->channel_count; i++)
        step_set_bad(step, i, quality, cause);
    return STEP_FINISHED;
}
