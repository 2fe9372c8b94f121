/* The rules that convert one acquire step into the keys of an [instrument] section, and their
 * helpers. */
#pragma once

#include "cli/import/import.h"
#include "gateway/config/ini.h"

enum { MAX_PARAMETERS = 36, MAX_WORDS = 64 };

struct rule_parameter {
    const char *name;          /* NULL ends a table */
    const char *default_value; /* the makers' default; NULL if it follows from the sensor */
};

// clang-format off
#define PLACE(socket, branch) \
    {"daq_ip_addr", "10.0.0.37"}, {"daq_driver_socket", (socket)}, {"daq_mux_socket", (branch)}
// clang-format on

struct step_conversion {
    const struct import_rule *rule;
    const struct ini_entry *const
        *values;   /* by the rule's parameters; NULL where the default holds */
    unsigned line; /* of the step */
    struct imported_drivers *drivers;
    struct import_messages *messages;
    struct arena *arena; /* for this step only */

    FILE *out;
    struct imported_driver *driver, *source_driver;
    const char *skip_reason;  /* why the step cannot be carried over */
    bool only_switches_power; /* so it needs no section */
};

/* How the parameters of one of the makers' instruments become keys. */
struct import_rule {
    const char *instrument; /* the makers' name */
    const char *type;
    struct rule_parameter parameters[MAX_PARAMETERS];
    void (*convert)(struct step_conversion *conversion);
};

extern const struct import_rule rule_thermometer, rule_gauge, rule_flowmeter, rule_voltmeter,
    rule_inclinometer, rule_diagnostic, rule_camera, rule_bcam, rule_rasnik, rule_wps;

/* -1 if the rule does not know it. */
int rule_parameter(const struct import_rule *rule, const char *name);

/* For a parameter that no rule takes: why it does not matter, or NULL if it may. */
const char *ignored_parameter(const char *name, const char *value);

/* Reading a parameter, which the rule must know. */

const char *value_of(const struct step_conversion *c, const char *name);
bool is_given(const struct step_conversion *c, const char *name);
bool is_default(const struct step_conversion *c, const char *name);
bool has_value(const struct step_conversion *c, const char *name, const char *value);
bool is_on(const struct step_conversion *c, const char *name);

/* As the makers split a list: at spaces, commas, semicolons and equals signs. Those beyond `count`
 * are empty. */
struct word_list {
    const char *items[MAX_WORDS];
    size_t count;
};

struct word_list words_of(struct step_conversion *c, const char *name);

/* Warns at the line that set the parameter, or at the step's if none did. */
void warn_of(struct step_conversion *c, const char *name, const char *text);

/* Writing keys. */

/* Whatever the text holds, it stays one value. */
void print_key(FILE *out, const char *key, const char *value);

void put(struct step_conversion *c, const char *key, const char *value);
void put_changed(struct step_conversion *c, const char *key, const char *name);
void put_seconds(struct step_conversion *c, const char *key, const char *name);
void put_words(struct step_conversion *c, const char *key, const struct word_list *words);

/* Sets the skip_reason if the driver is NULL. */
struct imported_socket find_socket(struct step_conversion *c, const char *address,
                                   const char *socket);

/* Writes the driver, socket and branch. */
void put_place(struct step_conversion *c);
