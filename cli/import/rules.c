#include "cli/import/rules.h"

#include <string.h>

#include "gateway/config/keys.h"
#include "proto/bytes.h"

int rule_parameter(const struct import_rule *rule, const char *name)
{
    for (int i = 0; rule->parameters[i].name; i++)
        if (strcmp(rule->parameters[i].name, name) == 0)
            return i;
    return -1;
}

const char *ignored_parameter(const char *name, const char *value)
{
    static const char display[] = "it only changes what the makers' program shows";
    static const char same[] = "lwgate always works that way";
    static const char own_way[] = "lwgate does that in its own way, without tuning";
    static const struct {
        const char *name, *value, *reason;
    } rows[] = {
        {"intensify", NULL, display},
        {"zoom", NULL, display},
        {"verbose_result", NULL, display},
        {"memory_name", NULL, display},
        {"analysis_show_timing", NULL, display},
        {"analysis_show_pixels", NULL, display},
        {"analysis_show_fitting", NULL, display},
        {"analysis_show_edges", NULL, display},
        {"image_source", "daq", same},
        {"analysis_enable", "1", same},
        {"daq_password", "no_password", same},
        {"daq_psc", "0", same},
        {"daq_wake_ms", "0", same},
        {"ambient_exposure_seconds", "0", same},
        {"analysis_return_bounds", "0", same},
        {"analysis_return_intensity", "0", same},
        {"analysis_disable_skew", "0", same},
        {"analysis_pattern_only", "0", same},
        {"analysis_max_mag_ratio", "none", same},
        {"analysis_max_pos_um", "none", same},
        {"analysis_max_tries", NULL, own_way},
        {"analysis_min_width", NULL, own_way},
        {"flash_max_tries", NULL, own_way},
        {"flash_seconds_step", NULL, own_way},
        {"flash_seconds_reduce", NULL, own_way},
        {"flash_seconds_transition", NULL, own_way},
    };
    for (size_t i = 0; i < ARRAY_LEN(rows); i++)
        if (strcmp(rows[i].name, name) == 0 &&
            (!rows[i].value || strcmp(rows[i].value, value) == 0))
            return rows[i].reason;
    return NULL;
}

const char *value_of(const struct step_conversion *c, const char *name)
{
    int index = rule_parameter(c->rule, name);
    return c->values[index] ? c->values[index]->value : c->rule->parameters[index].default_value;
}

bool is_given(const struct step_conversion *c, const char *name)
{
    return c->values[rule_parameter(c->rule, name)] != NULL;
}

bool has_value(const struct step_conversion *c, const char *name, const char *value)
{
    return strcasecmp(value_of(c, name), value) == 0;
}

bool is_default(const struct step_conversion *c, const char *name)
{
    const char *default_value = c->rule->parameters[rule_parameter(c->rule, name)].default_value;
    return !is_given(c, name) || (default_value && has_value(c, name, default_value));
}

bool is_on(const struct step_conversion *c, const char *name)
{
    return !has_value(c, name, "0") && !has_value(c, name, "false") && !has_value(c, name, "no") &&
           !has_value(c, name, "off");
}

struct word_list words_of(struct step_conversion *c, const char *name)
{
    struct word_list words = {.count = 0};
    char *rest = arena_printf(c->arena, "%s", value_of(c, name));
    for (size_t i = 0; i < MAX_WORDS; i++)
        words.items[i] = "";
    for (char *word; (word = strsep(&rest, " ,;="));) {
        if (*word && words.count == MAX_WORDS)
            c->skip_reason = arena_printf(c->arena, "%s has more than %d words", name, MAX_WORDS);
        else if (*word)
            words.items[words.count++] = word;
    }
    return words;
}

void warn_of(struct step_conversion *c, const char *name, const char *text)
{
    const struct ini_entry *entry = c->values[rule_parameter(c->rule, name)];
    import_warning(c->messages, entry ? entry->line : c->line, "%s", text);
}

void print_key(FILE *out, const char *key, const char *value)
{
    bool plain = *value && !value[strcspn(value, ";#\"\\")] && *value != ' ' &&
                 value[strlen(value) - 1] != ' ';
    fprintf(out, "%s = %s", key, plain ? "" : "\"");
    for (; *value; value++)
        fprintf(out, strchr("\"\\", *value) ? "\\%c" : "%c", *value);
    fputs(plain ? "\n" : "\"\n", out);
}

void put(struct step_conversion *c, const char *key, const char *value)
{
    print_key(c->out, key, value);
}

void put_changed(struct step_conversion *c, const char *key, const char *name)
{
    if (!is_default(c, name))
        put(c, key, value_of(c, name));
}

void put_seconds(struct step_conversion *c, const char *key, const char *name)
{
    const char *text = value_of(c, name);
    double seconds;
    const char *rest = scan_real(text, &seconds);
    if (!rest || *rest)
        c->skip_reason =
            arena_printf(c->arena, "%s '%.40s' is not a number of seconds", name, text);
    else if (seconds < 1e-3)
        put(c, key, arena_printf(c->arena, "%.9gus", seconds * 1e6));
    else
        put(c, key, arena_printf(c->arena, "%.9gms", seconds * 1e3));
}

void put_words(struct step_conversion *c, const char *key, const struct word_list *words)
{
    const char *text = words->items[0];
    for (size_t i = 1; i < words->count; i++)
        text = arena_printf(c->arena, "%s %s", text, words->items[i]);
    put(c, key, text);
}

struct imported_socket find_socket(struct step_conversion *c, const char *address,
                                   const char *socket)
{
    struct imported_socket found = imported_drivers_find(c->drivers, address, socket);
    if (!found.driver)
        c->skip_reason = found.fault;
    if (found.inherits_base)
        warn_of(c, "daq_driver_socket",
                "a socket without a base is taken to be on the driver that the last converted step "
                "used; check that");
    if (!is_given(c, "daq_ip_addr") && !c->driver)
        warn_of(
            c, "daq_ip_addr",
            "no step so far sets daq_ip_addr, so the makers' default is used; check the address");
    return found;
}

void put_place(struct step_conversion *c)
{
    struct imported_socket found =
        find_socket(c, value_of(c, "daq_ip_addr"), value_of(c, "daq_driver_socket"));
    if (!(c->driver = found.driver))
        return;
    put(c, "driver", found.driver->name);
    put(c, "socket", found.socket);
    put(c, "branch", value_of(c, "daq_mux_socket"));
}
