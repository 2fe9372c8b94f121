/* An Acquisifier script as steps. Each has a type word, `field: value` pairs, and after `config:`
 * the instrument's parameters; `end.` at the start of a line closes it. */
#pragma once

#include "cli/import/remarks.h"
#include "gateway/config/ini.h"

struct script_step {
    struct script_step *next;
    const char *type; /* without its colon */
    unsigned number, line;
    struct entry *fields, *parameters; /* in order; a key may come twice */
};

/* Returns the first step, in `arena`. The text holds no NUL. Steps that cannot be read are reported
 * and left out. */
struct script_step *script_parse(const char *text, size_t length, struct arena *arena,
                                 struct remarks *remarks);

/* "" if the step does not have the field. */
const char *script_field(const struct script_step *step, const char *name);
