/* What every command needs: its options, its complaints and its exit status. */
#pragma once

#include <getopt.h>
#include <stdbool.h>
#include <stdio.h>

enum { EXIT_OK = 0, EXIT_FAILED = 1, EXIT_USAGE = 2 };

struct command {
    const char *name;
    const char *arguments; /* as in its usage line */
    const char *summary;   /* one line */
    const char *help;      /* details, ending in examples; main.c prints it for --help */
    int (*run)(int argc, char **argv); /* argv[0] is the command's name; returns the exit status */
};

/* Prints the cause and the command's usage line. Returns EXIT_USAGE. */
int usage_error(const struct command *command, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Prints "lwgate: " and the cause. Returns EXIT_FAILED. */
int failure(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* getopt_long, except that it reports a bad option itself and then returns '?'. */
int next_option(const struct command *command, int argc, char **argv, const char *letters,
                const struct option *options);

/* Reads a whole argument as a number from `min` to `max`; 0x gives hexadecimal. */
bool parse_number(const char *text, double min, double max, double *value);

/* The line of `acquire`, `get` and `watch`: name value unit quality. */
void print_reading(FILE *out, const char *name, double value, const char *unit,
                   const char *quality);
