/* The commands of the program. Each is one file, and one row in catalogue.c. */
#pragma once

#include "adapters/common/command.h"
#include "gateway/config/keys.h"
#include "gateway/loader/load.h"

extern const struct command command_run, command_demo, command_check, command_pin, command_acquire,
    command_analyse, command_get, command_watch, command_status, command_journal, command_history,
    command_ctl, command_record, command_probe, command_selftest, command_export, command_import,
    command_can, command_reference;

/* Every command, ended by NULL. One that the build left out has no `run`. */
extern const struct command *const commands[];

/* If this command, or its first argument, needs a part that the build left out, prints the way to
 * get it and returns true. */
bool refuse_left_out(const struct command *command, const char *argument);

/* Every adapter and instrument type. */
extern const struct catalogue catalogue;

/* Prints every finding on stderr. NULL if the file cannot be used. */
struct config *load_config(const char *path);

#define NOT_BUILT " is not in this build of lwgate; build it with "
#define LEFT_OUT_SUMMARY "(not in this build)"

/* The key table of something that the build left out. Reading it refuses the section, at the line
 * of `key_name` or else at its heading. */
#define LEFT_OUT_KEYS(key_name, what, remedy)             \
    ((const struct key[]){{.name = (key_name),            \
                           .type = &key_left_out,         \
                           .fallback = "",                \
                           .takes_all = true,             \
                           .doc = what NOT_BUILT remedy}, \
                          {0}})
extern const struct key_type key_left_out;
