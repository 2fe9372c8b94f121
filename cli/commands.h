/* The commands of the program. Each is one file, and one row in catalogue.c. */
#pragma once

#include "adapters/common/command.h"
#include "gateway/loader/load.h"

extern const struct command command_run, command_demo, command_check, command_pin, command_acquire,
    command_analyse, command_get, command_watch, command_record, command_probe, command_selftest,
    command_export, command_import, command_can, command_reference;

/* Every command, ended by NULL. One that the build left out has no `run`. */
extern const struct command *const commands[];

/* If this command, or its first argument, needs a part that the build left out, prints the way to
 * get it and returns true. */
bool refuse_left_out(const struct command *command, const char *argument);

/* Every adapter and instrument type. */
extern const struct catalogue catalogue;

/* Prints every finding on stderr. NULL if the file cannot be used. */
struct config *load_config(const char *path);
