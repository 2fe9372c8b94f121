#include "adapters/common/command.h"

#include <math.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "gateway/base/text.h"

int usage_error(const struct command *command, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "lwgate %s: ", command->name);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fprintf(stderr, "\nUsage: lwgate %s %s\nSee lwgate %s --help.\n", command->name,
            command->arguments, command->name);
    return EXIT_USAGE;
}

int failure(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("lwgate: ", stderr);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    return EXIT_FAILED;
}

int next_option(const struct command *command, int argc, char **argv, const char *letters,
                const struct option *options)
{
    char quiet_letters[64];
    text_format(quiet_letters, sizeof quiet_letters, ":%s", letters);
    int option = getopt_long(argc, argv, quiet_letters, options, NULL);
    if (option == ':')
        usage_error(command, "%s needs a value", argv[optind - 1]);
    else if (option == '?' && optopt && strncmp(argv[optind - 1], "--", 2) != 0)
        usage_error(command, "unknown option -%c", optopt);
    else if (option == '?')
        usage_error(command, "unknown option %s", argv[optind - 1]);
    return option == ':' ? '?' : option;
}

bool parse_number(const char *text, double min, double max, double *value)
{
    char *end;
    *value = strtod(text, &end);
    return end > text && !*end && *value >= min && *value <= max;
}

void print_reading(FILE *out, const char *name, double value, const char *unit, const char *quality)
{
    if (isnan(value))
        fprintf(out, "%s nan ", name);
    else
        fprintf(out, "%s %.7g ", name, value);
    /* Always four fields, for scripts that split at spaces. */
    for (const char *c = *unit ? unit : "-"; *c; c++)
        fputc(*c == ' ' ? '_' : *c, out);
    fprintf(out, " %s\n", quality);
}
