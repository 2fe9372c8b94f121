#include "cli/probe/probe.h"

#include <limits.h>
#include <stdlib.h>

#include "cli/commands.h"
#include "gateway/base/text.h"

static int run_probe(int argc, char **argv)
{
    static const struct option options[] = {{"base", required_argument, NULL, 'b'},
                                            {"password-file", required_argument, NULL, 'p'},
                                            {0}};
    struct probe_request request = {.command = &command_probe, .catalogue = &catalogue};
    char path[PATH_MAX];
    for (int option; (option = next_option(&command_probe, argc, argv, "", options)) != -1;) {
        double base;
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'p')
            request.password_file = realpath(optarg, path) ? path : optarg;
        else if (parse_number(optarg, BASE_STEP, UINT32_MAX, &base) &&
                 (uint32_t)base % BASE_STEP == 0 && request.base_count < KEY_MAX_ITEMS)
            request.bases[request.base_count++] = (uint32_t)base;
        else
            return usage_error(&command_probe, "--base needs a multiple of 0x80000, not '%s'",
                               optarg);
    }
    if (argc - optind != 1 || !text_is_printable(argv[optind]))
        return usage_error(&command_probe, "give one relay's address");
    request.address = argv[optind];
    return probe(&request);
}

const struct command command_probe = {
    .name = "probe",
    .arguments = "[--password-file FILE] [--base ADDRESS]... HOST[:PORT]",
    .summary = "Find what is plugged into a driver, and print a starter configuration",
    .help = "Wakes each socket and branch, times its cable, and puts it back to sleep. It flashes\n"
            "nothing and switches no power off. Sleep clears the outputs of an A2057 or A2081.\n\n"
            "  --password-file FILE   log in with the first line of FILE\n"
            "  --base ADDRESS         also look for a driver here, beyond the 24-bit addresses\n\n"
            "Examples:\n"
            "  lwgate probe 127.0.0.1:9090            while lwgate demo runs\n"
            "  lwgate probe 192.0.2.37 >gateway.conf\n",
    .run = run_probe,
};
