#include "gateway/lwdaq/simulator/signal.h"

#include <math.h>
#include <string.h>

#include "proto/bytes.h"

/* Far beyond any converter's range. */
#define RAILED 1e6
#define MAX_NUMBER 1e9

static const char *skip_spaces(const char *text)
{
    return text + strspn(text, " ");
}

static const char *scan_bounded(const char *text, double *value)
{
    text = scan_real(skip_spaces(text), value);
    return text && fabs(*value) <= MAX_NUMBER ? text : NULL;
}

static const char *scan_arguments(const char *text, struct signal_term *term)
{
    text = scan_bounded(text, &term->size);
    if (text && *(text += strspn(text, " ,")) != ')')
        text = scan_bounded(text, &term->second);
    else if (term->kind == TERM_SINE)
        return NULL;
    return text && *(text = skip_spaces(text)) == ')' ? text + 1 : NULL;
}

static const char *scan_term(const char *text, struct sim_signal *signal)
{
    static const char *const functions[] = {"sine(", "ramp(", "noise("};
    for (unsigned kind = 0; kind < ARRAY_LEN(functions); kind++) {
        size_t length = strlen(functions[kind]);
        if (strncasecmp(text, functions[kind], length) == 0 && signal->term_count < SIGNAL_TERMS) {
            struct signal_term *term = &signal->terms[signal->term_count++];
            term->kind = kind;
            return scan_arguments(text + length, term);
        }
    }
    double number;
    text = scan_bounded(text, &number);
    signal->constant += number;
    return text;
}

static bool parse_signal(const struct key_input *input, void *field)
{
    struct sim_signal *signal = field;
    bool open = strcasecmp(input->text, "open") == 0;
    if (open || strcasecmp(input->text, "short") == 0) {
        signal->constant = open ? RAILED : -RAILED;
        return true;
    }
    const char *text = scan_term(input->text, signal);
    while (text && *text == '+')
        text = scan_term(text + 1, signal);
    if (text && !*text)
        return true;
    return key_refuse(
        input,
        "cannot plant '%.60s'; write a number, open, short, or a sum without spaces "
        "around + such as 20+sine(AMPLITUDE HERTZ)+ramp(SLOPE PERIOD)+noise(RMS SEED)",
        input->text);
}

static bool parse_signals(const struct key_input *input, void *field)
{
    struct signal_list *list = field;
    if (!key_refuse_decimal_comma(input))
        return false;
    list->items = key_parse_list(input, sizeof *list->items, parse_signal, &list->count);
    return list->items;
}

const struct key_type key_signals = {sizeof(struct signal_list), "signals", parse_signals};

uint64_t mixed_bits(uint64_t number)
{
    uint64_t bits = number * UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return bits ^ bits >> 31;
}

double noise_draw(uint64_t seed, uint64_t *draws)
{
    /* The sum of four quarters is close enough to a normal distribution. */
    uint64_t bits = mixed_bits(++*draws + (seed << 32));
    uint64_t sum = (bits & 0xffff) + (bits >> 16 & 0xffff) + (bits >> 32 & 0xffff) + (bits >> 48);
    return ((double)sum - 2 * 65535.0) * (sqrt(3) / 65536);
}

double signal_value(const struct sim_signal *signal, double seconds, uint64_t *draws)
{
    double value = signal->constant;
    for (const struct signal_term *term = signal->terms; term < signal->terms + signal->term_count;
         term++) {
        if (term->kind == TERM_SINE)
            value += term->size * sin(2 * M_PI * term->second * seconds);
        else if (term->kind == TERM_RAMP)
            value += term->size * (term->second > 0 ? fmod(seconds, term->second) : seconds);
        else
            value += term->size * noise_draw((uint64_t)fabs(term->second), draws);
    }
    return value;
}
