/* Finds tables whose columns are swapped or in the wrong unit, by their headings and ranges. */
#include <ctype.h>
#include <math.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/channels/curve.h"
#include "proto/bytes.h"

/* No input takes more than 10 V, though a right table may go on to a supply of 15 V. */
#define MAX_INPUT_VOLTS 10.5
#define MAX_PLAUSIBLE_VOLTS 16.0
/* Raw values beyond this are counts or millivolts, whatever the other column holds. */
#define MAX_TABLE_VOLTS 100.0

enum quantity { UNKNOWN, VOLTAGE, RESISTANCE, CURRENT, TEMPERATURE, LENGTH, ANGLE, PRESSURE };

/* Each list is in lower case, with a space on both sides of each word. */
static const struct unit {
    enum quantity quantity;
    const char *spellings;
} units[] = {
    {VOLTAGE, " v volt volts vdc "},
    {VOLTAGE, " mv millivolt millivolts "},
    {VOLTAGE, " uv \u00B5v \u03BCv microvolts "},
    {VOLTAGE, " kv "},
    {RESISTANCE, " ohm ohms \u03A9 \u2126 "},
    {RESISTANCE, " kohm kohms k\u03A9 k\u2126 "},
    {CURRENT, " ma "},
    {TEMPERATURE, " k kelvin \u00B0k "},
    {TEMPERATURE, " mk "},
    {TEMPERATURE, " c degc \u00B0c \u00BAc \u2103 celsius "},
    {TEMPERATURE, " degf \u00B0f fahrenheit "},
    {LENGTH, " um \u00B5m \u03BCm micron microns "},
    {LENGTH, " mm "},
    {LENGTH, " cm "},
    {LENGTH, " m "},
    {ANGLE, " mrad "},
    {ANGLE, " rad "},
    {PRESSURE, " bar mbar pa hpa kpa mpa psi torr "}, /* no instrument needs these told apart */
};

static const char *const quantity_words[] = {
    [UNKNOWN] = "",
    [VOLTAGE] = " voltage u vout emf spannung ",
    [RESISTANCE] = " resistance r res widerstand r\u00E9sistance ",
    [CURRENT] = " current ",
    [TEMPERATURE] = " temperature t temp temperatur temperatura temp\u00E9rature ",
    [LENGTH] = " position distance displacement height length ",
    [ANGLE] = " angle tilt ",
    [PRESSURE] = " pressure druck pression ",
};

#define RAW_WORDS " raw measured reading indicated signal adc "
#define VALUE_WORDS " true actual reference corrected calibrated eng "

/* What a heading, or the name of a unit, says. */
struct label {
    const char *text;
    enum quantity quantity;
    const struct unit *unit; /* or NULL */
    bool says_raw, says_value;
};

static bool is_letter(char c)
{
    return isalpha((unsigned char)c) || (unsigned char)c >= 0x80;
}

static void note_word(struct label *label, const char *word)
{
    for (size_t i = 0; i < ARRAY_LEN(units) && !label->unit; i++) {
        if (strstr(units[i].spellings, word)) {
            label->unit = &units[i];
            label->quantity = units[i].quantity;
        }
    }
    for (unsigned i = 0; i < ARRAY_LEN(quantity_words) && !label->quantity; i++)
        if (strstr(quantity_words[i], word))
            label->quantity = i;
    label->says_raw |= strstr(RAW_WORDS, word) != NULL;
    label->says_value |= strstr(VALUE_WORDS, word) != NULL;
}

/* The unit in `at 25 C` is not the column's, and the letter in `Sensor C` is no unit. */
static bool describes_column(const char *text, const char *word, size_t length)
{
    const char *before = word;
    while (before > text && before[-1] == ' ')
        before--;
    if (before == text)
        return true;
    bool after_link = (before - text >= 2 && strncasecmp(before - 2, "in", 2) == 0) ||
                      (before - text >= 3 && strncasecmp(before - 3, "deg", 3) == 0);
    return !isdigit((unsigned char)before[-1]) &&
           (length > 1 || after_link || strchr("([/_,", before[-1]));
}

static struct label read_label(const char *text)
{
    struct label label = {.text = text};
    for (const char *next = text; *next;) {
        char word[24] = " ";
        size_t length = 0;
        for (; is_letter(next[length]); length++)
            if (length < sizeof word - 3)
                word[length + 1] = (char)tolower((unsigned char)next[length]);
        word[strlen(word)] = ' ';
        if (length && describes_column(text, next, length))
            note_word(&label, word);
        next += MAX(length, 1);
    }
    return label;
}

/* For units that are not in our list, such as l/min. */
static bool names_unit(const char *heading, const char *unit)
{
    const char *found = *unit ? strcasestr(heading, unit) : NULL;
    return found && (found == heading || !is_letter(found[-1])) && !is_letter(found[strlen(unit)]);
}

/* Above 0 if the heading suits the unit, and below 0 if it is of another quantity. */
static int agreement(const struct label *heading, const struct label *unit, bool exactly)
{
    if (!heading->quantity || !unit->quantity)
        return names_unit(heading->text, unit->text);
    return heading->quantity != unit->quantity ? -2 : 1 + (exactly && heading->unit == unit->unit);
}

/* How much speaks for reading the two columns in this order. */
static int support(const struct label *raw, const struct label *value, const struct curve_use *use)
{
    struct label raw_unit = read_label(use->raw_unit), unit = read_label(use->unit);
    bool exactly = raw->unit && value->unit;
    int of_value = agreement(value, &unit, exactly);
    /* The table may then be a mere correction, which gives the unit that it takes. */
    if (!*use->unit || use->is_scaled)
        of_value = MAX(of_value, MAX(agreement(value, &raw_unit, false), 0));
    return agreement(raw, &raw_unit, exactly) + of_value + raw->says_raw + value->says_value;
}

static bool is_reachable(double low, double high, const struct curve_use *use)
{
    return use->raw_low == use->raw_high || (low < use->raw_high && high > use->raw_low);
}

static bool suits_only_swapped(double low, double high, double other_low, double other_high,
                               const struct curve_use *use)
{
    if (use->raw_low == use->raw_high || !is_reachable(other_low, other_high, use))
        return false;
    if (strcmp(use->raw_unit, "V") != 0)
        return !is_reachable(low, high, use);
    return fmax(-other_low, other_high) <= MAX_INPUT_VOLTS &&
           (!is_reachable(low, high, use) || fmax(-low, high) > MAX_PLAUSIBLE_VOLTS);
}

/* Kelvin that are served as degC look like any other temperature. Without `unit`, they would be
 * served as the instrument's volts. */
static enum curve_fit check_value_unit(const struct label *raw, const struct label *value,
                                       const struct curve_use *use, char reason[CURVE_ERROR_SIZE])
{
    struct label served = read_label(*use->unit ? use->unit : use->raw_unit);
    if (use->is_scaled || !raw->quantity || !value->unit || !served.unit ||
        (*use->unit && value->quantity != served.quantity) || value->unit == served.unit)
        return CURVE_FITS;
    text_format(reason, CURVE_ERROR_SIZE, "it gives '%.40s', but the channel's unit is %.40s",
                value->text, served.text);
    return CURVE_GIVES_OTHER_UNIT;
}

enum curve_fit curve_check(const struct curve *table, const struct curve_use *use,
                           char reason[CURVE_ERROR_SIZE])
{
    struct label raw = read_label(table->headings[0] ? table->headings[0] : "");
    struct label value = read_label(table->headings[1] ? table->headings[1] : "");
    struct curve_point low = table->low, high = table->high;
    /* One word alone is not enough, and a title that passes for a heading yields to the ranges. */
    int doubt = support(&value, &raw, use) - support(&raw, &value, use);
    bool has_units = raw.unit || value.unit;
    bool ranges_agree = suits_only_swapped(low.value, high.value, low.raw, high.raw, use);
    if (!table->order_is_fixed && doubt >= 2 && (has_units || !ranges_agree)) {
        text_format(reason, CURVE_ERROR_SIZE,
                    "its columns look swapped, since '%.40s' is taken for the raw value and "
                    "'%.40s' for what it stands for",
                    raw.text, value.text);
        return CURVE_SWAPPED;
    }
    const struct unit *given = read_label(use->raw_unit).unit;
    if (raw.unit && given && raw.unit != given) {
        text_format(reason, CURVE_ERROR_SIZE,
                    "its raw values are '%.40s', but the instrument gives %s", raw.text,
                    use->raw_unit);
        return CURVE_UNSUITABLE;
    }
    bool swapped = !table->order_is_fixed && !use->order_is_confirmed &&
                   !(has_units && doubt <= -2) &&
                   suits_only_swapped(low.raw, high.raw, low.value, high.value, use);
    bool in_other_unit = !raw.unit && !use->order_is_confirmed && use->raw_low != use->raw_high &&
                         strcmp(use->raw_unit, "V") == 0 &&
                         fmax(-low.raw, high.raw) > MAX_TABLE_VOLTS;
    if (!swapped && !in_other_unit && is_reachable(low.raw, high.raw, use))
        return check_value_unit(&raw, &value, use, reason);
    text_format(reason, CURVE_ERROR_SIZE,
                "%sits raw values run from %.6g to %.6g, but the instrument gives about %.3g to "
                "%.3g %s",
                swapped ? "its columns look swapped, since " : "", low.raw, high.raw, use->raw_low,
                use->raw_high, use->raw_unit);
    return swapped ? CURVE_SWAPPED : CURVE_UNSUITABLE;
}
