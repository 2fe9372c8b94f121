#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "cli/commands.h"
#include "cli/import/acquisifier.h"
#include "gateway/base/file.h"

static int import(int argc, char **argv)
{
    if (argc != 3 || strcmp(argv[1], "acquisifier") != 0)
        return usage_error(&command_import, "give the word acquisifier and one script");
    size_t length;
    char *script = file_read(argv[2], CONFIG_MAX_BYTES, &length);
    if (!script)
        return usage_error(&command_import, "cannot read %s: %s", argv[2], strerror(errno));
    struct diag diag = {.file = argv[2]};
    char *text = import_acquisifier(script, length, &catalogue, &diag);
    int status = text ? EXIT_OK : EXIT_USAGE;
    if (text)
        fputs(text, stdout);
    fflush(stdout);
    diag_print(&diag, stderr);
    free(text);
    free(script);
    return status;
}

const struct command command_import = {
    .name = "import",
    .arguments = "acquisifier SCRIPT",
    .summary = "Convert an Acquisifier script into a configuration",
    .help = "Prints the configuration, and contacts nothing. The steps become instruments, and a\n"
            "[cycle] runs them in order. What cannot be carried over is reported on stderr,\n"
            "each kind once, with its first line and a count.\n\n"
            "Examples:\n"
            "  lwgate import acquisifier survey.txt >gateway.conf\n",
    .run = import,
};
