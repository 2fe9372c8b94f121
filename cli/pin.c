#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli/commands.h"
#include "cli/pin/pinning.h"
#include "gateway/base/file.h"

/* Through a symbolic link, and not past a file's own write protection. */
static bool save(const char *path, const char *text)
{
    char *real = realpath(path, NULL);
    bool saved = real && access(real, W_OK) == 0 && file_replace(real, text, strlen(text));
    if (!saved)
        failure("cannot write %s, which is unchanged: %s", path, strerror(errno));
    free(real);
    return saved;
}

static int save_and_report(const char *path, const char *before, const struct pinned_text *pinned)
{
    bool changed = strcmp(before, pinned->text) != 0;
    if (changed && !save(path, pinned->text))
        return EXIT_FAILED;
    printf("%s: %zu channels %s, map checksum 0x%08X\n", path, pinned->channels,
           changed ? "are pinned" : "were pinned already", pinned->map_checksum);
    if (changed && !pinned->had_record)
        puts("These are the numbers that the file gives now. No state folder knows earlier ones.");
    return EXIT_OK;
}

static int pin(int argc, char **argv)
{
    if (next_option(&command_pin, argc, argv, "", (const struct option[]){{0}}) != -1)
        return EXIT_USAGE;
    if (argc - optind != 1)
        return usage_error(&command_pin, "give one configuration file");
    struct diag diag = {.file = argv[optind]};
    size_t length;
    char *text = config_read(&length, &diag);
    struct pinned_text pinned =
        text ? pin_numbers(text, length, &catalogue, stdout, &diag) : (struct pinned_text){0};
    diag_print(&diag, stderr);
    int status = pinned.text ? save_and_report(argv[optind], text, &pinned) : EXIT_USAGE;
    free(pinned.text);
    free(text);
    return status;
}

const struct command command_pin = {
    .name = "pin",
    .arguments = "FILE",
    .summary = "Write the numbers into a configuration, so that no edit moves them",
    .help =
        "Gives each driver, instrument and channel a line `number = N`, and keeps the rest of\n"
        "the file, comments included. A channel that is added later takes a free number.\n\n"
        "With a state folder it also mends a file that was edited first: what the gateway knows\n"
        "gets its number back, and what is new gets one that has never been used.\n\n"
        "Examples:\n"
        "  lwgate pin gateway.conf\n"
        "  editor gateway.conf && lwgate pin gateway.conf && systemctl reload lwgate\n",
    .run = pin,
};
