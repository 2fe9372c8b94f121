/* The types of value that keys take. */
#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"
#include "gateway/config/keys.h"
#include "gateway/config/rehearsal.h"
#include "proto/bytes.h"

#define DIGITS "0123456789"

enum { SIZE_TEXT = 24 };

static bool parse_text(const struct key_input *input, void *field)
{
    if (!text_is_printable(input->text))
        return key_refuse(input, "the text has a control character or is not UTF-8; retype it, "
                                 "and save the file as UTF-8");
    if (input->key->max > 0 && (double)strlen(input->text) > input->key->max)
        return key_refuse(input, "the text is too long; use at most %.0f bytes", input->key->max);
    *(const char **)field = input->text;
    return true;
}

static bool parse_path(const struct key_input *input, void *field)
{
    if ((*(const char **)field = rehearsal_path(input)))
        return true;
    const char *file = input->diag->file, *slash = strrchr(file, '/');
    int folder = slash && input->text[0] != '/' ? (int)(slash + 1 - file) : 0;
    *(const char **)field = arena_printf(input->arena, "%.*s%s", folder, file, input->text);
    return true;
}

static bool parse_flag(const struct key_input *input, void *field)
{
    static const char *const words[] = {"no", "yes", "off", "on", "false", "true", "0", "1"};
    for (size_t i = 0; i < ARRAY_LEN(words); i++) {
        if (strcasecmp(input->text, words[i]) == 0) {
            *(bool *)field = i % 2;
            return true;
        }
    }
    return key_refuse(input, "'%.60s' is neither yes nor no; write one of those", input->text);
}

static bool parse_choice(const struct key_input *input, void *field)
{
    char choices[300] = "";
    for (unsigned i = 0; input->key->choices[i]; i++) {
        if (strcasecmp(input->text, input->key->choices[i]) == 0) {
            *(unsigned *)field = i;
            return true;
        }
        text_append(choices, sizeof choices, "%s%s", i ? ", " : "", input->key->choices[i]);
    }
    return key_refuse(input, "'%.60s' is not known; use one of %s", input->text, choices);
}

static bool check_range(const struct key_input *input, double value, const char *unit)
{
    const struct key *key = input->key;
    if (key->min == key->max || (value >= key->min && value <= key->max))
        return true;
    return key_refuse(input, "%.60s is out of range; use %.10g to %.10g%s", input->text, key->min,
                      key->max, unit);
}

static bool parse_integer(const struct key_input *input, void *field)
{
    bool negative = input->text[0] == '-';
    const char *text = input->text + (negative || input->text[0] == '+');
    bool hexadecimal = strncasecmp(text, "0x", 2) == 0;
    const char *digits = text + (hexadecimal ? 2 : 0);
    if (!*digits || digits[strspn(digits, hexadecimal ? DIGITS "abcdefABCDEF" : DIGITS)])
        return key_refuse(input, "'%.60s' is not a whole number; write one such as 12 or 0x0C",
                          input->text);
    double value = (double)strtoull(digits, NULL, hexadecimal ? 16 : 10) * (negative ? -1 : 1);
    if (!hexadecimal && digits[0] == '0' && strlen(digits) >= 4 && value > 9)
        return key_refuse(input,
                          "'%.40s' may not be meant as decimal; write 0x%.40s for hexadecimal, or "
                          "a decimal number without leading zeros",
                          input->text, digits);
    if (!check_range(input, value, ""))
        return false;
    if (value < 0 || value > UINT32_MAX)
        return key_refuse(input, "%.60s is out of range; use 0 to %u", input->text, UINT32_MAX);
    *(uint32_t *)field = (uint32_t)value;
    return true;
}

const char *scan_real(const char *text, double *value)
{
    char *end;
    *value = strtod(text, &end);
    /* strtod also takes "nan", "inf" and hexadecimal. */
    bool decimal = end > text && strspn(text, DIGITS "+-.eE") >= (size_t)(end - text);
    return decimal && isfinite(*value) ? end : NULL;
}

bool key_refuse_decimal_comma(const struct key_input *input)
{
    for (const char *c = input->text; c[0] && c[1]; c++)
        if (isdigit((unsigned char)c[0]) && c[1] == ',' && isdigit((unsigned char)c[2]))
            return key_refuse(input,
                              "'%.60s' has what may be a decimal comma; write a decimal point, or "
                              "put a space after a comma that divides a list",
                              input->text);
    return true;
}

static bool parse_real(const struct key_input *input, void *field)
{
    if (!key_refuse_decimal_comma(input))
        return false;
    double value;
    const char *rest = scan_real(input->text, &value);
    if (!rest || *rest)
        return key_refuse(input, "'%.60s' is not a number; write one such as -0.25 or 1e-3",
                          input->text);
    if (!check_range(input, value, ""))
        return false;
    *(double *)field = value;
    return true;
}

static nanos unit_length(const char *name)
{
    static const struct {
        const char *name;
        nanos length;
    } units[] = {{"us", MICROSECOND},
                 {"\xc2\xb5s", MICROSECOND},
                 {"\xce\xbcs", MICROSECOND},
                 {"ms", MILLISECOND},
                 {"s", SECOND},
                 {"min", 60 * SECOND},
                 {"h", 3600 * SECOND}};
    for (size_t i = 0; i < ARRAY_LEN(units); i++)
        if (strcasecmp(name, units[i].name) == 0)
            return units[i].length;
    return 0;
}

static bool parse_duration(const struct key_input *input, void *field)
{
    const char *endless = input->key->choices ? input->key->choices[0] : NULL;
    if (endless && strcasecmp(input->text, endless) == 0) {
        *(nanos *)field = NEVER;
        return true;
    }
    if (!key_refuse_decimal_comma(input))
        return false;
    double value;
    const char *rest = scan_real(input->text, &value);
    nanos unit = rest ? unit_length(rest + strspn(rest, " ")) : 0;
    if (!unit && (!rest || *rest || value != 0))
        return key_refuse(input,
                          "'%.60s' is not a time; write a number and one of the units us, ms, s, "
                          "min and h%s%s",
                          input->text, endless ? ", or " : "", endless ? endless : "");
    double length = round(value * (double)unit);
    if (!check_range(input, length / 1e9, " s"))
        return false;
    *(nanos *)field = (nanos)length;
    return true;
}

bool scan_size(const char *text, double *bytes)
{
    static const char prefixes[] = "kmgt";
    const char *unit = scan_real(text, bytes);
    if (!unit)
        return false;
    unit += strspn(unit, " ");
    const char *prefix = *unit ? strchr(prefixes, tolower((unsigned char)*unit)) : NULL;
    const char *rest = unit + (prefix != NULL);
    bool binary = prefix && strcasecmp(rest, "iB") == 0;
    if (prefix)
        *bytes *= pow(binary ? 1024 : 1000, (double)(prefix - prefixes + 1));
    return binary || !*rest || strcasecmp(rest, "B") == 0;
}

static const char *format_size(double bytes, char text[SIZE_TEXT])
{
    const char *prefix = " kMGT";
    for (; bytes >= 1000 && prefix[1]; prefix++)
        bytes /= 1000;
    return text_format(text, SIZE_TEXT, "%g%.*s", bytes, *prefix != ' ', prefix);
}

static bool parse_size(const struct key_input *input, void *field)
{
    if (!key_refuse_decimal_comma(input))
        return false;
    double bytes;
    if (!scan_size(input->text, &bytes))
        return key_refuse(input, "'%.60s' is not a size; write one such as 500M or 2G",
                          input->text);
    char least[SIZE_TEXT], most[SIZE_TEXT];
    if (bytes < input->key->min || bytes > input->key->max)
        return key_refuse(input, "%.60s is out of range; use %s to %s", input->text,
                          format_size(input->key->min, least), format_size(input->key->max, most));
    *(uint64_t *)field = (uint64_t)bytes;
    return true;
}

static bool parse_integers(const struct key_input *input, void *field)
{
    struct integer_list *list = field;
    list->items = key_parse_list(input, sizeof *list->items, parse_integer, &list->count);
    return list->items;
}

static bool parse_reals(const struct key_input *input, void *field)
{
    struct real_list *list = field;
    if (!key_refuse_decimal_comma(input))
        return false;
    list->items = key_parse_list(input, sizeof *list->items, parse_real, &list->count);
    return list->items;
}

static bool parse_listen(const struct key_input *input, void *field)
{
    const char *text = input->text;
    if (!text[strspn(text, DIGITS)])
        text = arena_printf(input->arena, "127.0.0.1:%s", text);
    char host[HOST_SIZE];
    uint16_t port = 0;
    if (net_split(text, host, &port) && port && endpoint_from_host(field, host, port))
        return true;
    return key_refuse(input,
                      "cannot listen on '%.60s'; write a port from 1 to 65535, alone for this "
                      "machine only, or after a numeric address, as in 0.0.0.0:5020",
                      input->text);
}

static bool parse_network(const struct key_input *input, void *field)
{
    return cidr_parse(field, input->text) ||
           key_refuse(input, "'%.60s' is not a network; write one such as 192.0.2.0/24",
                      input->text);
}

static bool parse_networks(const struct key_input *input, void *field)
{
    struct cidr_list *list = field;
    size_t count;
    const struct cidr *items = key_parse_list(input, sizeof *items, parse_network, &count);
    if (!items)
        return false;
    if (count > ARRAY_LEN(list->items))
        return key_refuse(input, "more than %zu networks; merge some", ARRAY_LEN(list->items));
    memcpy(list->items, items, count * sizeof *items);
    list->count = count;
    return true;
}

const struct key_type key_text = {sizeof(char *), "text", parse_text};
const struct key_type key_path = {sizeof(char *), "path", parse_path};
const struct key_type key_flag = {sizeof(bool), "`yes`, `no`", parse_flag};
const struct key_type key_choice = {sizeof(unsigned), NULL, parse_choice};
const struct key_type key_integer = {sizeof(uint32_t), "integer", parse_integer};
const struct key_type key_real = {sizeof(double), "number", parse_real};
const struct key_type key_duration = {sizeof(nanos), "time", parse_duration};
const struct key_type key_size = {sizeof(uint64_t), "size", parse_size};
const struct key_type key_integers = {sizeof(struct integer_list), "integers", parse_integers};
const struct key_type key_reals = {sizeof(struct real_list), "numbers", parse_reals};
const struct key_type key_listen = {sizeof(struct endpoint), "`[ADDRESS:]PORT`", parse_listen};
const struct key_type key_networks = {sizeof(struct cidr_list), "networks (CIDR)", parse_networks};
