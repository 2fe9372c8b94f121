#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>

#include "cli/commands.h"

static void print_overview(FILE *out)
{
    fputs("Usage: lwgate COMMAND [ARGUMENT...]\n\n"
          "Runs LWDAQ measurements, and serves them over Modbus, EPICS, OPC UA, CAN, shared\n"
          "memory and HTTP.\n\n"
          "Commands:\n",
          out);
    for (const struct command *const *command = commands; *command; command++)
        fprintf(out, "  %-10s %s\n", (*command)->name, (*command)->summary);
    fputs("\nlwgate COMMAND --help explains one command; lwgate --version prints the version.\n"
          "Exit status: 0 success, 1 failure at run time, 2 bad usage or configuration.\n\n"
          "Examples:\n"
          "  lwgate demo                     try it without hardware\n"
          "  lwgate check gateway.conf       find the mistakes in a configuration\n"
          "  lwgate acquire gateway.conf     measure once\n"
          "  lwgate run gateway.conf         measure and serve\n",
          out);
}

static bool asks_for_help(const char *argument)
{
    return strcmp(argument, "--help") == 0 || strcmp(argument, "-h") == 0;
}

static int print_help(const struct command *command)
{
    printf("Usage: lwgate %s %s\n\n%s.\n\n%s", command->name, command->arguments, command->summary,
           command->help);
    return EXIT_OK;
}

static int dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_overview(stderr);
        return EXIT_USAGE;
    }
    bool help = strcmp(argv[1], "help") == 0;
    if (asks_for_help(argv[1]) || (help && argc == 2)) {
        print_overview(stdout);
        return EXIT_OK;
    }
    if (strcmp(argv[1], "--version") == 0) {
        puts("lwgate " LWGATE_VERSION);
        return EXIT_OK;
    }
    const char *name = argv[help ? 2 : 1];
    for (int i = 2; i < argc; i++)
        help |= asks_for_help(argv[i]);
    for (const struct command *const *command = commands; *command; command++) {
        if (strcmp(name, (*command)->name) != 0)
            continue;
        if (refuse_left_out(*command, argc > 2 ? argv[2] : ""))
            return EXIT_USAGE;
        return help ? print_help(*command) : (*command)->run(argc - 1, argv + 1);
    }
    fprintf(stderr, "lwgate: unknown command '%s'; see lwgate --help\n", name);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN); /* a limit on files is then a full disk like any other */
    int status = dispatch(argc, argv);
    errno = EIO; /* for a write that failed earlier */
    if ((fflush(stdout) == 0 && !ferror(stdout)) || status != EXIT_OK)
        return status;
    bool reader_left = poll(&(struct pollfd){.fd = fileno(stdout)}, 1, 0) == 1;
    return reader_left ? EXIT_FAILED : failure("cannot write: %s", strerror(errno));
}
