/* The rules for the instruments that take no picture. */
#include <stdlib.h>
#include <string.h>

#include "cli/import/rules.h"

static bool is_among(const struct word_list *words, const char *word)
{
    for (size_t i = 0; i < words->count; i++)
        if (strcasecmp(words->items[i], word) == 0)
            return true;
    return false;
}

/* The references B and T get no channel, and an element that is listed twice gets one. Returns
 * whether any was left out. */
static bool put_elements(struct step_conversion *c)
{
    const struct word_list references = {{"B", "T"}, 2};
    struct word_list listed = words_of(c, "daq_device_element"), kept = {{""}, 0};
    for (size_t i = 0; i < listed.count; i++)
        if (!is_among(&references, listed.items[i]) && !is_among(&kept, listed.items[i]))
            kept.items[kept.count++] = listed.items[i];
    put_words(c, "elements", &kept);
    return kept.count < listed.count;
}

static void put_resistance_elements(struct step_conversion *c)
{
    struct word_list listed = words_of(c, "daq_device_element");
    if (put_elements(c))
        put_words(c, "result_elements", &listed);
}

static void convert_thermometer(struct step_conversion *c)
{
    put_place(c);
    put_changed(c, "head", "daq_device_name");
    put_resistance_elements(c);
}

const struct import_rule rule_thermometer = {
    "Thermometer",
    "thermometer",
    {PLACE("4", "1"), {"daq_device_element", "B T 1 2 3 4"}, {"daq_device_name", "A2053"}},
    convert_thermometer,
};

static void convert_gauge(struct step_conversion *c)
{
    put_place(c);
    put_resistance_elements(c);
    put_changed(c, "bottom", "ref_bottom_y");
    put_changed(c, "top", "ref_top_y");
}

const struct import_rule rule_gauge = {
    "Gauge",
    "gauge",
    {PLACE("1", "8"),
     {"daq_device_element", "2 B 4 T 5 3 1"},
     {"ref_bottom_y", "15.38"},
     {"ref_top_y", "25.69"}},
    convert_gauge,
};

static void convert_flowmeter(struct step_conversion *c)
{
    put_place(c);
    put(c, "element", value_of(c, "daq_device_element"));
}

const struct import_rule rule_flowmeter = {
    "Flowmeter", "flowmeter", {PLACE("4", "1"), {"daq_device_element", "11"}}, convert_flowmeter};

static void put_outputs(struct step_conversion *c)
{
    const char *bits = value_of(c, "daq_logic_outputs");
    bool has_eight = has_value(c, "voltmeter_device", "A2081");
    if (bits[strspn(bits, "01")] || (strlen(bits) != 4 && !(has_eight && strlen(bits) == 8)))
        c->skip_reason = "daq_logic_outputs is not four binary digits, or eight for an A2081";
    unsigned long outputs = strtoul(bits, NULL, 2);
    put(c, "outputs", arena_printf(c->arena, "%lu", outputs));
    if (outputs && !is_on(c, "daq_no_sleep"))
        warn_of(c, "daq_logic_outputs",
                "the logic outputs will stay set between readings too; check that this is safe");
}

static void convert_voltmeter(struct step_conversion *c)
{
    put_place(c);
    put_changed(c, "head", "voltmeter_device");
    if (put_elements(c))
        warn_of(c, "daq_device_element", "a voltmeter reads each of its inputs once");
    put(c, "gain",
        is_on(c, "daq_hi_gain") && !has_value(c, "voltmeter_device", "A2081") ? "11" : "1");
    put_outputs(c);
    if (!is_on(c, "analysis_auto_calib"))
        warn_of(
            c, "analysis_auto_calib",
            "lwgate always corrects a voltmeter by its references and gain, and this step did not");
}

const struct import_rule rule_voltmeter = {
    "Voltmeter",
    "voltmeter",
    {PLACE("2", "1"),
     {"voltmeter_device", "A2057"},
     {"daq_device_element", "1"},
     {"daq_hi_gain", "0"},
     {"daq_logic_outputs", "0011"},
     {"daq_no_sleep", "0"},
     {"analysis_auto_calib", "0"}},
    convert_voltmeter,
};

const struct import_rule rule_inclinometer = {
    "Inclinometer", "inclinometer", {PLACE("1", "1")}, put_place};

static void follow_action(struct step_conversion *c, const char *action)
{
    /* lwgate waits for the devices after it switches on, and leaves each asleep after a reading. */
    const struct word_list needless = {{"none", "sleep", "sleepall"}, 3};
    bool on = strcasecmp(action, "on") == 0, off = strcasecmp(action, "off") == 0;
    if (on || off) {
        c->only_switches_power = true;
        c->driver->switched_on |= on;
        c->driver->switched_off |= off;
        c->driver->at_default_address |= !is_given(c, "daq_ip_addr");
        if (!c->driver->power_line)
            c->driver->power_line = c->line;
    } else if (strcasecmp(action, "loop_time") == 0) {
        warn_of(c, "daq_actions", "the loop time gets no channel; lwgate probe shows it");
    } else if (action[strspn(action, "0123456789")] && !is_among(&needless, action)) {
        warn_of(c, "daq_actions",
                arena_printf(c->arena, "the action %.30s is not carried over", action));
    }
}

static void convert_diagnostic(struct step_conversion *c)
{
    /* It takes a base without a socket. */
    const char *socket = value_of(c, "daq_driver_socket");
    if (strlen(socket) > 1 && !strchr(socket, ':'))
        socket = arena_printf(c->arena, "%s:1", socket);
    if (!(c->driver = find_socket(c, value_of(c, "daq_ip_addr"), socket).driver))
        return;
    put(c, "driver", c->driver->name);
    struct word_list actions = words_of(c, "daq_actions");
    for (size_t i = 0; i < actions.count; i++)
        follow_action(c, actions.items[i]);
}

const struct import_rule rule_diagnostic = {
    "Diagnostic", "diagnostic", {PLACE("1", "1"), {"daq_actions", "none"}}, convert_diagnostic};
