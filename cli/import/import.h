/* Turns a script of the makers' Acquisifier into a configuration. It contacts nothing. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "gateway/base/alloc.h"
#include "gateway/base/diag.h"
#include "gateway/base/name_index.h"
#include "gateway/config/ini.h"
#include "gateway/loader/load.h"

/* Returns the configuration's text, for the caller to free; or NULL, with an error in `diag`.
 * Each kind of step and setting that is not carried over is in `diag`, with its first line and a
 * count. */
char *import_acquisifier(const char *script, size_t length, const struct catalogue *kinds,
                         struct diag *diag);

/* messages.c: the warnings and notes of an import. Each kind is given once, at its first line and
 * with a count, so that one which applies to every step does not hide the others. */

/* Zeroed, it is empty. */
struct import_messages {
    struct arena arena;
    struct name_index kinds;
    struct import_message *first, *last;
};

/* Messages are of one kind if `kind` is the same, or with NULL if their text is. Always false. */
bool import_messages_add(struct import_messages *messages, enum diag_level level, unsigned line,
                         const char *kind, const char *format, ...)
    __attribute__((format(printf, 5, 6)));

#define import_warning(messages, line, ...) \
    import_messages_add(messages, DIAG_WARNING, line, NULL, __VA_ARGS__)
#define import_note(messages, line, ...) \
    import_messages_add(messages, DIAG_NOTE, line, NULL, __VA_ARGS__)

/* Moves them to `diag`. */
void import_messages_finish(struct import_messages *messages, struct diag *diag);

/* script.c: an Acquisifier script as steps. Each has a type word, `field: value` pairs, and after
 * `config:` the instrument's parameters; `end.` at the start of a line closes it. */

struct script_step {
    struct script_step *next;
    const char *type; /* without its colon */
    unsigned number, line;
    struct ini_entry *fields, *parameters; /* in order; a key may come twice */
};

/* Returns the first step, in `arena`. The text holds no NUL. Steps that cannot be read are reported
 * and left out. */
struct script_step *script_parse(const char *text, size_t length, struct arena *arena,
                                 struct import_messages *messages);

/* "" if the step does not have the field. */
const char *script_field(const struct script_step *step, const char *name);

/* drivers.c: the drivers that a script's addresses and sockets name. */

struct imported_relay {
    const char *address;
    uint32_t current_base; /* a socket without a base goes to the driver last pointed at */
    bool is_crate;         /* some step gives it a base */
};

struct imported_driver {
    struct imported_driver *next;
    const char *name;
    const struct imported_relay *relay;
    uint32_t base;       /* 0: none */
    unsigned power_line; /* of the first step that switches its power, or 0 */
    bool switched_on, switched_off;
    bool at_default_address; /* it is switched at the makers' default address, which no step set */
    bool used;               /* by a step that is carried over */
};

/* Zeroed, it is empty. */
struct imported_drivers {
    struct arena arena;
    struct name_index relays, drivers;
    struct imported_driver *first, *last;
};

struct imported_socket {
    struct imported_driver *driver; /* NULL if it cannot be read */
    const char *fault;              /* then why not */
    const char *socket;             /* its number alone */
    bool inherits_base;
};

/* `socket` is such as 3 or 00E00000:3. */
struct imported_socket imported_drivers_find(struct imported_drivers *list, const char *address,
                                             const char *socket);

void imported_driver_print(const struct imported_driver *driver, FILE *out);
void imported_drivers_free(struct imported_drivers *list);

/* A copy in which all but letters, digits and `punctuation` are underscores. */
char *plain_name(struct arena *arena, const char *text, const char *punctuation);

/* output.c: the configuration, with a section for each step and the cycle that runs them. All of it
 * is tried with the loader, so what is printed passes `lwgate check`. */

/* What comes of one `default:` step. Zeroed, it has no steps. */
struct imported_template {
    unsigned line; /* in the script */

    /* Set by templates_choose. */
    struct imported_step *first, *last;
    size_t step_count;
    const char *name; /* NULL if too few steps use it */
    const char *keys; /* whole lines */
};

struct imported_step {
    struct imported_step *next;
    const char *script_name;
    unsigned line;           /* in the script */
    const char *skip_reason; /* why it is left out; then the rest need not be set */

    const char *type;
    const char *keys;                               /* whole lines */
    struct imported_driver *driver, *source_driver; /* the second may be NULL */
    struct imported_template *template;             /* or NULL */

    /* Set by output.c and templates.c. */
    struct imported_step *next_alike; /* of the same template */
    const char *name;
    uint32_t channel_count;
};

/* Set the first two, and zero the rest. */
struct import_output {
    const struct catalogue *catalogue;
    struct import_messages *messages;

    struct imported_drivers drivers;
    bool has_period;
    double period_seconds;
    const char *results; /* the file, or NULL */

    struct arena arena;
    struct name_index names;
    struct imported_step *first, *last;
};

/* Copies the step. If it has a skip_reason, or the loader refuses it in the end, it is reported and
 * becomes a comment. */
void import_output_add(struct import_output *output, struct imported_step step);

/* The text, for the caller to free; or NULL, with an error in `diag`. */
char *import_output_finish(struct import_output *output, struct diag *diag);

void import_output_free(struct import_output *output);

/* templates.c */

/* Names and fills the templates of the steps that are carried over. Call it once. */
void templates_choose(struct imported_step *steps, struct arena *arena);

/* For a step whose template has a name: that name, and the keys that the template does not give. */
void template_print_own_keys(const struct imported_step *step, FILE *out);
