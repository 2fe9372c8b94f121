/* An operation as a JSON object. Whether it makes sense is for the engine to say. */
#pragma once

#include "gateway/config/config.h"
#include "proto/operation.h"

enum { OPERATION_CAUSE_SIZE = 200, MAX_NOTE = 400 };

/* `config` gives the numbers of named targets. False, with "cause; remedy", for bad text. */
bool operation_from_json(const char *text, size_t length, const struct config *config,
                         struct operation *operation, char note[MAX_NOTE + 1],
                         char cause[OPERATION_CAUSE_SIZE]);

void operation_print_fields(FILE *out);
