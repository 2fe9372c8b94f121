#include <string.h>

#include "adapters/epics/record_state.h"
#include "proto/bytes.h"

enum { SCAN_ON_INTERRUPT = 2 };

static const char *scan_label(unsigned state)
{
    static const char *const labels[] = {"Passive", "Event", "I/O Intr"};
    return labels[state];
}

static const struct ca_menu scan_menu = {SCAN_ON_INTERRUPT + 1, scan_label};

static const char *yes_no_label(unsigned state)
{
    return state ? "YES" : "NO";
}

static const struct ca_menu yes_no_menu = {2, yes_no_label};

static struct ca_value text(const char *content)
{
    struct ca_value value = ca_scalar(CA_STRING);
    value.text = content;
    return value;
}

static struct ca_value number(enum ca_base native, double content)
{
    struct ca_value value = ca_scalar(native);
    value.number = content;
    return value;
}

static struct ca_value state(const struct ca_menu *menu, unsigned content)
{
    struct ca_value value = number(CA_ENUM, content);
    value.menu = menu;
    return value;
}

/* A number in the record's own unit. */
static struct ca_value quantity(const struct record_view *view, double content)
{
    struct ca_value value = number(CA_DOUBLE, content);
    value.unit = view->value.unit;
    value.precision = view->value.precision;
    return value;
}

static struct ca_value read_value(const struct record_field *field, const struct record_view *view)
{
    return view->value;
}

static struct ca_value read_process(const struct record_field *field,
                                    const struct record_view *view)
{
    return number(CA_CHAR, view->state->process);
}

static struct ca_value read_name(const struct record_field *field, const struct record_view *view)
{
    return text(view->name);
}

static struct ca_value read_description(const struct record_field *field,
                                        const struct record_view *view)
{
    return text(view->description);
}

static struct ca_value read_type(const struct record_field *field, const struct record_view *view)
{
    return text(view->value.record_type);
}

static struct ca_value read_unit(const struct record_field *field, const struct record_view *view)
{
    return text(view->value.unit);
}

static struct ca_value read_label(const struct record_field *field, const struct record_view *view)
{
    return text(view->value.menu ? view->value.menu->label(field->which) : "");
}

static struct ca_value read_precision(const struct record_field *field,
                                      const struct record_view *view)
{
    return number(CA_SHORT, view->value.precision);
}

static struct ca_value read_limit(const struct record_field *field, const struct record_view *view)
{
    return quantity(view, view->value.limits[field->which]);
}

static struct ca_value read_limit_severity(const struct record_field *field,
                                           const struct record_view *view)
{
    const struct channel_config *channel = view->channel;
    return state(&ca_severity_menu,
                 channel ? ca_limit_severity(field->which, &CA_LEVELS_OF(channel->limits))
                         : CA_NO_ALARM);
}

static struct ca_value read_hysteresis(const struct record_field *field,
                                       const struct record_view *view)
{
    return quantity(view, view->channel ? view->channel->limits->hysteresis : 0);
}

static struct ca_value read_deadband(const struct record_field *field,
                                     const struct record_view *view)
{
    return quantity(view, view->deadband);
}

static struct ca_value read_scan(const struct record_field *field, const struct record_view *view)
{
    return state(&scan_menu, SCAN_ON_INTERRUPT);
}

static struct ca_value dated(struct ca_value value, const struct record_view *view)
{
    value.unix_time = view->value.unix_time;
    return value;
}

static struct ca_value read_severity(const struct record_field *field,
                                     const struct record_view *view)
{
    return dated(state(&ca_severity_menu, view->value.alarm.severity), view);
}

static struct ca_value read_condition(const struct record_field *field,
                                      const struct record_view *view)
{
    return dated(state(&ca_condition_menu, view->value.alarm.condition), view);
}

static struct ca_value read_unacknowledged(const struct record_field *field,
                                           const struct record_view *view)
{
    return state(&ca_severity_menu, view->state->unacknowledged);
}

static struct ca_value read_keeps_past_alarms(const struct record_field *field,
                                              const struct record_view *view)
{
    return state(&yes_no_menu, !view->state->drops_past_alarms);
}

static struct ca_value read_count(const struct record_field *field, const struct record_view *view)
{
    return dated(number(CA_LONG, view->value.count), view);
}

static struct ca_value read_capacity(const struct record_field *field,
                                     const struct record_view *view)
{
    return number(CA_LONG, view->value.capacity);
}

static const struct record_field fields[] = {
    {"VAL", .read = read_value, .traits = FIELD_IS_LIVE},
    {"PROC", .read = read_process, .traits = FIELD_IS_LIVE},
    {"NAME", .read = read_name, .traits = FIELD_NEEDS_NAME},
    {"NAME$", .read = read_name, .traits = FIELD_AS_CHARACTERS | FIELD_NEEDS_NAME},
    {"DESC", .read = read_description},
    {"DESC$", .read = read_description, .traits = FIELD_AS_CHARACTERS},
    {"RTYP", .read = read_type},
    {"RTYP$", .read = read_type, .traits = FIELD_AS_CHARACTERS},
    {"EGU", .read = read_unit},
    {"EGU$", .read = read_unit, .traits = FIELD_AS_CHARACTERS},
    {"ZNAM", .read = read_label, .which = 0},
    {"ZNAM$", .read = read_label, .traits = FIELD_AS_CHARACTERS, .which = 0},
    {"ONAM", .read = read_label, .which = 1},
    {"ONAM$", .read = read_label, .traits = FIELD_AS_CHARACTERS, .which = 1},
    {"PREC", .read = read_precision},
    {"HOPR", .read = read_limit, .which = CA_DISPLAY_HIGH},
    {"LOPR", .read = read_limit, .which = CA_DISPLAY_LOW},
    {"DRVH", .read = read_limit, .which = CA_CONTROL_HIGH},
    {"DRVL", .read = read_limit, .which = CA_CONTROL_LOW},
    {"HIHI", .read = read_limit, .which = CA_HIHI},
    {"HIGH", .read = read_limit, .which = CA_HIGH},
    {"LOW", .read = read_limit, .which = CA_LOW},
    {"LOLO", .read = read_limit, .which = CA_LOLO},
    {"HHSV", .read = read_limit_severity, .which = CA_HIHI},
    {"HSV", .read = read_limit_severity, .which = CA_HIGH},
    {"LSV", .read = read_limit_severity, .which = CA_LOW},
    {"LLSV", .read = read_limit_severity, .which = CA_LOLO},
    {"HYST", .read = read_hysteresis},
    {"MDEL", .read = read_deadband},
    {"ADEL", .read = read_deadband},
    {"SCAN", .read = read_scan},
    {"SEVR", .read = read_severity, .traits = FIELD_IS_LIVE},
    {"STAT", .read = read_condition, .traits = FIELD_IS_LIVE},
    {"ACKS", .read = read_unacknowledged, .traits = FIELD_IS_LIVE},
    {"ACKT", .read = read_keeps_past_alarms, .traits = FIELD_IS_LIVE},
    {"NORD", .read = read_count, .traits = FIELD_IS_LIVE},
    {"NELM", .read = read_capacity},
};

const struct record_field *const value_field = &fields[0], *const process_field = &fields[1];

const struct record_field *record_field_find(const char *name)
{
    for (const struct record_field *field = fields; field < fields + ARRAY_LEN(fields); field++)
        if (strcmp(field->name, name) == 0)
            return field;
    return NULL;
}

struct ca_value field_as_characters(struct ca_value value)
{
    value.native = CA_CHAR;
    value.elements = value.text;
    value.count = (uint32_t)strlen(value.text) + 1;
    value.capacity = MAX_DESCRIPTION + 1;
    return value;
}
