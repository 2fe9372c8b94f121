#include "proto/ca_value.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

#include "proto/bytes.h"

#define NANOS_PER_SECOND INT64_C(1000000000)
#define EPICS_EPOCH INT64_C(631152000) /* 1990, in Unix seconds */
enum { UNIT_SIZE = 8, LABEL_SIZE = 26, MAX_LABELS = 16, DISPLAY_LIMITS = CA_CONTROL_HIGH };

static const uint8_t element_sizes[CA_BASE_COUNT] = {CA_STRING_SIZE, 2, 4, 2, 1, 4, 8};

/* By type, a family to a row. */
static const uint16_t preamble_sizes[CA_RECORD_TYPE + 1] = {
    0,  0,  0,  0,   0,  0,  0,  /* plain */
    4,  4,  4,  4,   5,  4,  8,  /* with alarm */
    12, 14, 12, 14,  15, 12, 16, /* with time */
    4,  24, 40, 422, 19, 36, 64, /* with display */
    4,  28, 48, 422, 21, 44, 80, /* with control */
    0,  0,  8,  0,
};

static const char *severity_label(unsigned state)
{
    static const char *const labels[CA_SEVERITY_COUNT] = {"NO_ALARM", "MINOR", "MAJOR", "INVALID"};
    return labels[state];
}

static const char *condition_label(unsigned state)
{
    static const char *const labels[CA_CONDITION_COUNT] = {
        "NO_ALARM", "READ", "WRITE",   "HIHI",    "HIGH",        "LOLO",        "LOW",  "STATE",
        "COS",      "COMM", "TIMEOUT", "HWLIMIT", "CALC",        "SCAN",        "LINK", "SOFT",
        "BAD_SUB",  "UDF",  "DISABLE", "SIMM",    "READ_ACCESS", "WRITE_ACCESS"};
    return labels[state];
}

const struct ca_menu ca_severity_menu = {CA_SEVERITY_COUNT, severity_label};
const struct ca_menu ca_condition_menu = {CA_CONDITION_COUNT, condition_label};

struct ca_value ca_scalar(enum ca_base native)
{
    return (struct ca_value){
        .native = native,
        .count = 1,
        .capacity = 1,
        .text = "",
        .record_type = "",
        .unit = "",
        .limits = {[CA_HIHI] = NAN, [CA_HIGH] = NAN, [CA_LOW] = NAN, [CA_LOLO] = NAN}};
}

static bool has_family(unsigned type)
{
    return type < CA_WITH_CONTROL + CA_BASE_COUNT;
}

static enum ca_base base_of(unsigned type)
{
    return has_family(type) ? type % CA_BASE_COUNT : CA_STRING;
}

static bool is_real(enum ca_base base)
{
    return base == CA_FLOAT || base == CA_DOUBLE;
}

bool ca_is_readable_type(unsigned type)
{
    return has_family(type) || type == CA_ACKNOWLEDGEMENTS || type == CA_RECORD_TYPE;
}

bool ca_is_acknowledging_type(unsigned type)
{
    return type == CA_ACKNOWLEDGE_PAST || type == CA_ACKNOWLEDGE;
}

size_t ca_element_size(unsigned type)
{
    return element_sizes[base_of(type)];
}

/* Never 0: an update with no payload would be mistaken for the reply to a cancel. */
size_t ca_payload_size(unsigned type, uint32_t count)
{
    return ca_padded(preamble_sizes[type] + MAX(count, 1) * ca_element_size(type));
}

/* Fills the field, and never cuts inside a UTF-8 character. */
static void put_text(uint8_t *out, size_t size, const char *text)
{
    size_t length = strnlen(text, size - 1);
    while (length && (text[length] & 0xC0) == 0x80)
        length--;
    memcpy(out, text, length);
    memset(out + length, 0, size - length);
}

static int32_t saturate(double number, int32_t lowest, int32_t highest)
{
    return number >= highest ? highest : number > lowest ? (int32_t)number : lowest;
}

static void put_double(uint8_t *out, double number)
{
    uint64_t bits;
    memcpy(&bits, &number, sizeof bits);
    put_be32(out, (uint32_t)(bits >> 32));
    put_be32(out + 4, (uint32_t)bits);
}

static double get_double(const uint8_t *bytes)
{
    uint64_t bits = (uint64_t)get_be32(bytes) << 32 | get_be32(bytes + 4);
    double number;
    memcpy(&number, &bits, sizeof number);
    return number;
}

static void put_number(uint8_t *out, enum ca_base base, double number)
{
    switch (base) {
    case CA_SHORT:
        put_be16(out, (uint16_t)saturate(number, INT16_MIN, INT16_MAX));
        break;
    case CA_ENUM:
        put_be16(out, (uint16_t)saturate(number, 0, UINT16_MAX));
        break;
    case CA_CHAR:
        *out = (uint8_t)saturate(number, 0, UINT8_MAX);
        break;
    case CA_LONG:
        put_be32(out, (uint32_t)saturate(number, INT32_MIN, INT32_MAX));
        break;
    case CA_FLOAT:
        put_be32(out, float_bits((float)number));
        break;
    default:
        put_double(out, number);
    }
}

static double get_number(const uint8_t *bytes, enum ca_base base)
{
    switch (base) {
    case CA_SHORT:
        return (int16_t)get_be16(bytes);
    case CA_ENUM:
        return get_be16(bytes);
    case CA_CHAR:
        return *bytes;
    case CA_LONG:
        return (int32_t)get_be32(bytes);
    case CA_FLOAT:
        return float_from_bits(get_be32(bytes));
    default:
        return get_double(bytes);
    }
}

static void put_time(uint8_t *out, int64_t unix_time)
{
    int64_t since = MAX(unix_time, EPICS_EPOCH * NANOS_PER_SECOND) - EPICS_EPOCH * NANOS_PER_SECOND;
    put_be32(out, (uint32_t)(since / NANOS_PER_SECOND));
    put_be32(out + 4, (uint32_t)(since % NANOS_PER_SECOND));
}

static void put_labels(uint8_t *out, const struct ca_menu *menu)
{
    unsigned count = menu ? MIN(menu->count, MAX_LABELS) : 0;
    put_be16(out, (uint16_t)count);
    for (unsigned state = 0; state < count; state++)
        put_text(out + 2 + state * LABEL_SIZE, LABEL_SIZE, menu->label(state));
}

static void put_properties(uint8_t *out, enum ca_base base, const struct ca_value *value,
                           size_t limit_count)
{
    if (is_real(base)) {
        put_be16(out, (uint16_t)value->precision);
        out += 4;
    }
    put_text(out, UNIT_SIZE, value->unit);
    for (size_t i = 0; i < limit_count; i++)
        if (is_real(base) || !isnan(value->limits[i]))
            put_number(out + UNIT_SIZE + i * element_sizes[base], base, value->limits[i]);
}

static void put_acknowledgements(uint8_t *out, const struct ca_value *value)
{
    put_be16(out, !value->drops_past_alarms);
    put_be16(out + 2, value->unacknowledged);
}

size_t ca_put_preamble(uint8_t out[CA_MAX_PREAMBLE], unsigned type, const struct ca_value *value)
{
    size_t size = preamble_sizes[type];
    enum ca_base base = base_of(type);
    unsigned family = type - base;
    if (!size)
        return 0;
    memset(out, 0, size);
    put_be16(out, value->alarm.condition);
    put_be16(out + 2, value->alarm.severity);
    if (type == CA_ACKNOWLEDGEMENTS)
        put_acknowledgements(out + 4, value);
    else if (family == CA_WITH_TIME)
        put_time(out + 4, value->unix_time);
    else if (family >= CA_WITH_DISPLAY && base == CA_ENUM)
        put_labels(out + 4, value->menu);
    else if (family >= CA_WITH_DISPLAY && base != CA_STRING)
        put_properties(out + 4, base, value,
                       family == CA_WITH_CONTROL ? CA_LIMIT_COUNT : DISPLAY_LIMITS);
    return size;
}

static bool parse_number(const char *text, double *number)
{
    int end = 0;
    return sscanf(text, "%lf %n", number, &end) == 1 && !text[end];
}

bool ca_converts(const struct ca_value *value, unsigned type)
{
    double number;
    return value->native != CA_STRING || base_of(type) == CA_STRING ||
           parse_number(value->text, &number);
}

static double number_at(const struct ca_value *value, uint32_t index)
{
    double number = value->number;
    if (value->elements && value->native == CA_CHAR)
        return ((const uint8_t *)value->elements)[index];
    if (value->elements)
        return ((const int16_t *)value->elements)[index];
    return value->native != CA_STRING || parse_number(value->text, &number) ? number : NAN;
}

static const char *text_at(const struct ca_value *value, uint32_t index, char out[CA_STRING_SIZE])
{
    if (value->native == CA_STRING)
        return value->text;
    double number = number_at(value, index);
    if (value->menu && number >= 0 && number < value->menu->count)
        return value->menu->label((unsigned)number);
    if (isnan(number))
        return "nan";
    int digits = is_real(value->native) ? (int)MIN(value->precision, CA_MAX_PRECISION) : 0;
    if (snprintf(out, CA_STRING_SIZE, "%.*f", digits, number) >= CA_STRING_SIZE)
        snprintf(out, CA_STRING_SIZE, "%.*e", digits, number);
    return out;
}

static void put_element(uint8_t *out, unsigned type, const struct ca_value *value, uint32_t index)
{
    char text[CA_STRING_SIZE];
    if (type == CA_RECORD_TYPE)
        put_text(out, CA_STRING_SIZE, value->record_type);
    else if (base_of(type) == CA_STRING)
        put_text(out, CA_STRING_SIZE, text_at(value, index, text));
    else
        put_number(out, base_of(type), number_at(value, index));
}

size_t ca_put_elements(uint8_t *out, unsigned type, const struct ca_value *value, uint32_t first,
                       uint32_t count)
{
    size_t size = ca_element_size(type);
    uint32_t present = first < value->count ? MIN(count, value->count - first) : 0;
    if (present && value->elements && value->native == CA_CHAR && base_of(type) == CA_CHAR)
        memcpy(out, (const uint8_t *)value->elements + first, present);
    else
        for (uint32_t i = 0; i < present; i++)
            put_element(out + i * size, type, value, first + i);
    memset(out + present * size, 0, (count - present) * size);
    return count * size;
}

/* A lone string may be shorter than its 40 bytes, and need not end. */
static bool parse_written_text(const struct ca_message *write, const struct ca_menu *menu,
                               double *number)
{
    char text[CA_STRING_SIZE + 1] = "";
    memcpy(text, write->payload, MIN(write->size, CA_STRING_SIZE));
    for (unsigned state = 0; menu && state < menu->count; state++) {
        if (strcmp(text, menu->label(state)) == 0) {
            *number = state;
            return true;
        }
    }
    return parse_number(text, number);
}

enum ca_result ca_written_number(const struct ca_message *write, const struct ca_menu *menu,
                                 double *number)
{
    unsigned type = ca_is_acknowledging_type(write->type) ? CA_ENUM : write->type;
    if (type >= CA_BASE_COUNT)
        return CA_BAD_TYPE;
    if (write->count != 1 || (type != CA_STRING && write->size < element_sizes[type]))
        return CA_BAD_COUNT;
    if (type == CA_STRING)
        return parse_written_text(write, menu, number) ? CA_DONE : CA_WRITE_FAILED;
    *number = get_number(write->payload, type);
    return CA_DONE;
}
