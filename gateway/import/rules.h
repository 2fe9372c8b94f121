/* How the parameters of each of the makers' instruments become keys. */
#pragma once

#include "gateway/config/ini.h"

enum { MOST_PARAMETERS = 32 };

struct parameter {
    const char *name;  /* NULL ends a table */
    const char *usual; /* the makers' default; NULL if it follows from the sensor */
};

/* One acquire step on its way to an [instrument] section. */
struct conversion {
    const struct rule *rule;
    const struct entry *const *values; /* by the rule's parameters; NULL where the default holds */
    struct importer *importer;
    struct arena *arena; /* for this step only */
    FILE *out;
    const char *obstacle; /* why the step cannot be carried over */
};

struct rule {
    const char *instrument; /* the makers' name; NULL ends the table */
    const char *type;
    struct parameter parameters[MOST_PARAMETERS];
    void (*convert)(struct conversion *conversion);
};

extern const struct rule import_rules[];

/* -1 if the rule does not know it. */
int rule_parameter(const struct rule *rule, const char *name);

/* For a parameter that no rule takes: why it does not matter, or NULL if it may. */
const char *harmless_parameter(const char *name, const char *value);

/* From acquisifier.c, for the rules. */

/* The name of the driver at a socket such as 00E00000:3, and the socket's number. NULL, with the
 * conversion's obstacle set, if either is malformed. */
const char *conversion_driver(struct conversion *conversion, const char *address,
                              const char *socket, const char **number);

/* Warns at the line that set the parameter, once for that line. */
void conversion_warn(struct conversion *conversion, const char *parameter, const char *text);
