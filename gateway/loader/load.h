/* From a file or a text to a checked configuration. */
#pragma once

#include "gateway/config/config.h"
#include "gateway/config/source.h"

struct adapter_kind;

/* What a configuration may name. Each list ends with NULL. */
struct catalogue {
    const struct adapter_kind *const *adapters;
    const struct instrument_type *const *instruments;
    const struct source_kind *const *sources;
};

/* Each reports every finding in `diag`, whose `file` names the source, and returns NULL if there
 * was an error. Neither opens a socket. After success, `diag` borrows from the configuration. */
struct config *config_load(const struct catalogue *catalogue, struct diag *diag);
struct config *config_parse(const char *text, size_t length, const struct catalogue *catalogue,
                            struct diag *diag);

/* With the text `numbers`, unless that is NULL, in place of what its numbers file holds. */
struct config *config_parse_with_numbers(const char *text, size_t length, const char *numbers,
                                         const struct catalogue *catalogue, struct diag *diag);

/* The first half of config_load: the file's text, for the caller to free. */
char *config_read(size_t *length, struct diag *diag);
